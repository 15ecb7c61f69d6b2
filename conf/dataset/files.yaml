# Your own recordings.
name: files
_target_: bcinet.datasets.files.Files
# It may contain ${subject}, as may test.
train: null  # the training recordings: a path, a glob, a list or a folder
test: null  # the test recordings; without them, the run cross-validates
# It may also be a list of labels, or MNE's, EEGLAB's or FieldTrip's events.
train_cues: null  # for each training recording, a table of onsets and labels
test_cues: null  # for each test recording, such a table, or the labels of its hidden cues
days: null  # for cross_session and transfer, each file's session: [1,1,2], or each for one a file
# Codes that are listed alone, as in [T1,T2], are the names of their classes.
events: null  # the cues' codes and their classes: {T1:left,T2:right}
signal: null  # the variable or stream that holds the EEG
# It may be a column of the file of cues, or of MNE's metadata.
label: null  # the column, channel, variable or stream that holds the cues
axes: null  # an array's axes: [time,channel,trial]
sfreq: null  # samples a second, if the file does not say
tmin: null  # a cut trial's first sample, in seconds from the cue
step: null  # seconds between the windows cut from a long block; without it, one trial a cue
unit: null  # V, mV, uV or nV, if the file does not say
