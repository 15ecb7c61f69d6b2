# Your own recordings.
name: files
_target_: bcinet.datasets.files.Files
train: null  # the training recordings: a path, a glob, a list or a folder
test: null  # the test recordings; without them, the run cross-validates
train_cues: null  # for each training recording, a table of onsets and labels
test_cues: null  # for each test recording, such a table, or the labels of its hidden cues
days: null  # for protocol=cross_session, each file's day: [1,1,2], or each for a day a file
events: null  # the cues' codes and their classes: {T1:left,T2:right}
signal: null  # the variable or stream that holds the EEG
label: null  # the column, channel, variable or stream that holds the cues
axes: null  # an array's axes: [time,channel,trial]
sfreq: null  # samples a second, if the file does not say
tmin: null  # a cut trial's first sample, in seconds from the cue
step: null  # seconds between the windows cut from a long block; without it, one trial a cue
unit: null  # V, mV, uV or nV, if the file does not say
