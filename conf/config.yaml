# The keys of a run, with their defaults. Each group's choices are the files in its folder.
# --help prints the comment at the end of each line, and the first paragraph of each choice. The
# manual's page of keys adds the comment above each key, and the rest of each choice's opening.

defaults:
  # Declares every choice's options as null, so that a sweep over choices can set any of them.
  - schema
  - _self_
  - dataset: auto
  - model: pipeline
  - filter: auto
  - preprocess: none
  - head: mlp
  - optimizer: backprop
  - trainer: default
  - callbacks: none
  - protocol: auto
  - search: none
  - transfer: none
  - experiment: none
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - override hydra/sweeper: bcinet

# Results list the keys in the order of this file. A group's choice fills in its section.

dataset:
  name: auto
  classes: null  # the classes to keep; for numbered labels, their names in order
  channels: null  # the channels to keep; for unnamed channels, all their names in order
  # From 1 to 20,000 Hz. bcinet-predict resamples to it too.
  resample: null  # a new sampling rate in Hz
  bads: null  # channels to treat as bad, besides those that each file marks
  # It becomes part of the decoder's band filter, so it cannot go with filter=none.
  notch: null  # a mains frequency to remove, in Hz, or a list of them: [50,100]
  # It becomes part of the decoder's first layer.
  reference: null  # a new reference: average, or channels
  reject_flagged: false  # drop the trials that the file marks as artefacts
  # The swing is peak to peak within the window. It is taken in dataset.reference, without the
  # linear trend and the mains hum, and before the band filter, so that blinks count. If the file
  # has no unit, its numbers are compared as they are, unless they are as small as volts and the
  # limit is 1 or more.
  reject_above: null  # drop the trials that swing by more than this many µV
  max_samples: 2000000000  # the largest file to read, in samples over all channels

data_dir: null  # holds a folder for each data set; null is BCINET_DATA, or else the user's cache
download: true  # whether a named data set's missing files are fetched
# With dataset=files it can be any text, which replaces ${subject} in the paths.
subject: null  # whose trials to use: 3, 03, A03 or all; null is the first

model: {}
# It can be written 8-40, 8-40Hz or [8,40]. The named bands are theta (4-8), mu and alpha (8-12),
# beta (13-30) and gamma (30-50). Null is the band that the feature or the network prefers, which
# is cut to fit the sampling rate, with a note. A band that you give is never cut.
band: null  # the pass band in Hz: 8-40, mu, or a bank [8-12,12-30]
# It may start before the cue, as in -0.5-2. Null is the window that the feature or the network
# prefers, which is cut to fit the trials, with a note. A window that you give is never cut.
window: null  # the seconds from the cue that are decoded: 0.5-3.5
# motor is FC, C and CP at 3, z and 4. central is FC, C and CP from 1 to 6 and z, F and P from 1 to
# 4 and z, and POz. Unlike dataset.channels, it leaves the decoder's input as it is.
region: all  # the channels to use: all, central, motor, or a list [C3,C4]
filter:
  name: auto
  before_cue: null  # whether its margin may read before the cue; null is true, but for learnable_csp
preprocess: {}
# Each feature prefers a band, a window and a filter, and results.json names each of its outputs.
features: auto  # one of the features, several as [csp,hjorth], or a class of your own
select:
  # fbcsp counts them for each class, and morlet for each signal.
  keep: null  # how many features to keep; null is all, but 4 for fbcsp and 5 for morlet
  # Null is fisher, but mutual_information for fbcsp.
  criterion: null  # what ranks the features: fisher or mutual_information
# auto is centre for tangent, and otherwise standard.
normalize: auto  # how features are scaled: standard, range (to ±1), centre or none

head: {}
hidden: null  # an MLP's units (a list for several layers), or an RBF's centres; null is 20
optimizer: {}
epochs: null  # the epochs or generations of training; null is 100
trainer: {}
callbacks: {}

# It cannot go with an SVM or KNN head, which are solved outside the optimizer.
finetune: false  # go on to train band edges, spatial filters and head together
# Names change each training minibatch anew, so an epoch has as many steps as without them. They
# serve networks, finetune and init under optimizer=backprop. A number, up to 1,000, adds so many
# fixed copies of the training set, recombined from segments of one class. It also serves
# learnable_csp and other optimizers. Either way, no part of a validation trial is trained on.
# Added noise and channel dropout are absent, since they gained nothing on real recordings.
augment: 0  # for networks and finetune: any of [shift,segments], or a number of recombined copies
augment_strength:
  # Each of a new trial's four segments keeps its place in time, and comes from a random trial of
  # the same class in the minibatch.
  segments: 0.5  # the share of each minibatch's trials that is recombined
  # The trial is mirrored into the gap.
  shift: 0.5  # the most seconds by which a trial moves, either way
# It serves init, finetune and networks. With transfer, a network learns whole from the source
# subjects, and the layers are frozen for the target subject. A network's layers and parameters go
# by their names in it, and * stands for any text. EEGNet has temporal, spatial, spatial_norm,
# depthwise, pointwise, separable_norm, classifier and bias. The shallow network has temporal,
# spatial, norm, classifier and bias. A pipeline has preprocess, filter, features and head. A name
# covers all that lies within it, and a frozen batch normalisation keeps its statistics.
freeze: null  # the layers that training leaves as they are; for EEGNet, [temporal,spatial*]
# It cannot go with a search or export=prior, which learn anew, or with an SVM or KNN head.
init: null  # a run's folder or decoder to go on training from
# auto is head for ridge heads, after transfer, and where the new trials are at most half as many
# as those that the decoder has learnt from. It is all for the rest, and whenever you set a key of
# training: epochs, augment, freeze, or one of the optimizer, the Trainer or the callbacks.
update: auto  # what init trains: all, or the head in closed form; auto is head where all would do harm
# A member may have a weight, which is 1 otherwise.
ensemble: null  # a list of members, each a mapping of keys, whose logits are averaged
# It applies to training and to calibration. The papers' presets turn it off.
balance: true  # let uneven classes count alike, so that a rare one is still answered
calibrate: false  # scale the logits to fit held-out training trials
# It is false in the papers' presets and in the estimator. true cannot go with export=onnx.
adapt: auto  # follow drift without labels: auto does so in a later recording, true in any test trials
adapt_memory: 50  # the number of trials over which adaptation forgets
self_paced: false  # train on continuous signal, and score commands; experiment=live sets it

protocol:
  # Null uses them all. With transfer, 0 uses none of the target subject's labels.
  train_trials: null  # use only the first so many training trials of each class; 0 needs transfer
permutations: 0  # label shuffles for a permutation test, each of which refits everything
analysis: none  # all, or any of [erd,time_course,training_size,artefacts,importance]

seed: 0  # fixes the result on a given machine
device: auto  # cpu, cuda, cuda:1 or mps; auto takes CUDA for work that is large enough
workers: null  # the processes that share a sweep's jobs; null is one for each core
report: true  # whether to write report.html; sweep writes a sweep's own page, and none for its jobs
# prior writes a prior.pt for transfer.prior. ONNX cannot hold tangent, and so experiment=best,
# since it has no eigen-decomposition. Nor can it hold morlet, average_power, relative_power or
# all26, since ONNX Runtime's DFT is too imprecise.
export: torchscript  # any of [torchscript,pt2,onnx,prior]; TorchScript is always written
preset: null

commands:
  # Up to 60.
  false_per_minute: 1.5  # the false commands a minute of rest for which the threshold is chosen
  threshold: null  # the evidence, from 0 to 1, that a command needs, in place of that choice
  hop: 0.125  # the seconds between two decisions, from 0.01 to 1
  # Up to 60.
  smoothing: 0.25  # the time constant, in seconds, with which probabilities become evidence
  # Up to 60.
  dwell: 0.125  # the seconds for which the evidence must stay above the threshold
  # Up to 600.
  refractory: 3  # the seconds after a command in which no other comes
  # From 0.5 to 3,600.
  imagery: null  # the seconds that a trial's imagery lasts; null is its cue's duration, or else 4
  pauses: true  # whether the time between trials is rest; false leaves only a class named rest

transfer:
  name: none
  files: null  # source subjects' recordings, as dataset.train takes them; turns transfer on
  # It takes train_cues, days, events, signal, label, axes, sfreq, tmin, step, unit, classes and
  # channels.
  options: null  # keys of dataset for reading those files: {sfreq:250,events:{1:left,2:right}}
  # It may also be the folder of the run that wrote one. A prior holds no trials, so it cannot go
  # with other source subjects, with transfer=pretrained, or with export=prior.
  prior: null  # a prior.pt, which export=prior writes; turns transfer on
  share_own: false  # whether export=prior also learns from the target subject's training trials

search:
  name: none
  method: grid  # grid, or ga to evolve the channels, the band and the window
  population: 24  # the genomes in each generation of method=ga
  generations: 12  # the generations that method=ga breeds
  proxy: true  # method=ga scores genomes with CSP and LDA; false uses the decoder itself
  window: null  # windows to choose among: [0-2,1-3]
  # [8-12,12-30] is two candidates, and [[8-12,12-30],8-30] is a bank and a band.
  band: null  # bands to choose among: [8-12,12-30]
  hidden: null  # widths to choose among: [5,10], 1-60 or 10-100:10
  # It cannot go with trainer.max_epochs, which would undo it.
  epochs: null  # numbers of epochs to choose among
  head: null  # heads to choose among
  lr: null  # learning rates to choose among
  momentum: null  # momenta to choose among
  n_stationary: null  # numbers of SSA's sources to choose among, or auto and paper
  trials_per_epoch: null  # lengths of SSA's epochs to choose among
  keep: null  # numbers of features to choose among
  other: null  # candidates for any other key: {csp.pairs:[2,3]}
  # The axes that it leaves out are searched together, last.
  stages: null  # the axes to settle in turn: [[window,band],hidden]
  folds: null  # the number of inner folds; null is 4, and 3 for PhysioNet
  memory_mb: 256  # the memory for one chunk of the grid

hydra:
  # A run writes .hydra/config.yaml itself, resolved, and together with its results.
  output_subdir: null
  job:
    name: train
    chdir: false
  run:
    # Microseconds keep two runs that start together out of each other's folder.
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    sweep:
      _target_: bcinet.sweeps.sweeper.TakeOver
