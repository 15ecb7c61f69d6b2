# The keys of a run, with their defaults. Each group's choices are the files in its folder.
# --help prints the comment at the end of each line, and the first comment of each choice.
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

# Results list the keys in this order. A group's choice fills in its section.
dataset:
  name: auto
  classes: null  # the classes to keep; for numbered labels, their names in order
  channels: null  # the channels to keep; for unnamed channels, all their names in order
  resample: null  # a new sampling rate in Hz
  bads: null  # channels to treat as bad, besides those that each file marks
  notch: null  # a mains frequency to remove, in Hz, or a list of them
  reference: null  # a new reference: average, or channels
  reject_flagged: false  # drop the trials that the file marks as artefacts
  reject_above: null  # drop the trials that swing by more than this many µV
  max_samples: 2000000000  # the largest file to read, in samples over all channels

data_dir: null  # holds a folder for each data set; null is BCINET_DATA, or else the user's cache
download: true  # whether a named data set's missing files are fetched
subject: null  # whose trials to use: 3, A03 or all; null is the first

model: {}
band: null  # the pass band in Hz: 8-40, mu, or a bank [8-12,12-30]
window: null  # the seconds from the cue that are decoded: 0.5-3.5
region: all  # the channels to use: all, central, motor, or a list [C3,C4]
filter:
  name: auto
  before_cue: null  # whether its margin may read before the cue; null is true, but for learnable_csp
preprocess: {}
features: auto  # one of the features, several as [csp,hjorth], or a class of your own
select:
  keep: null  # how many features to keep
  criterion: null  # what ranks the features: fisher or mutual_information
normalize: auto  # how features are scaled: standard, range, centre or none

head: {}
hidden: null  # an MLP's units (a list for several layers), or an RBF's centres
optimizer: {}
epochs: null  # the epochs or generations of training
trainer: {}
callbacks: {}

finetune: false  # go on to train band edges, spatial filters and head together
augment: 0  # extra copies of the training set, recombined from segments; for finetune and networks
init: null  # a run's folder or decoder to go on training from
update: auto  # what init trains: all, or the head in closed form; auto is head where all would do harm
ensemble: null  # a list of members, each a mapping of keys, whose logits are averaged
balance: true  # let uneven classes count alike, so that a rare one is still answered
calibrate: false  # scale the logits to fit held-out training trials
adapt: auto  # follow drift without labels: auto does so in a later recording, true in any test trials
adapt_memory: 50  # the number of trials over which adaptation forgets
self_paced: false  # train on continuous signal, and score commands; experiment=live sets it

protocol:
  train_trials: null  # use only the first so many training trials of each class; 0 needs transfer
permutations: 0  # label shuffles for a permutation test, each of which refits everything
analysis: none  # all, or any of [erd,time_course,training_size,artefacts,importance]

seed: 0  # fixes the result on a given machine
device: auto  # cpu, cuda, cuda:1 or mps; auto takes CUDA for work that is large enough
workers: null  # the processes that share a sweep's jobs; null is one for each core
report: true  # whether to write report.html; sweep writes a sweep's own page, and none for its jobs
export: torchscript  # any of [torchscript,pt2,onnx,prior]; TorchScript is always written
preset: null

commands:
  false_per_minute: 1.5  # the false commands a minute of rest for which the threshold is chosen
  threshold: null  # the evidence that a command needs, in place of that choice
  hop: 0.125  # the seconds between two decisions
  smoothing: 0.25  # the time constant, in seconds, with which probabilities become evidence
  dwell: 0.125  # the seconds for which the evidence must stay above the threshold
  refractory: 3  # the seconds after a command in which no other comes
  imagery: null  # the seconds that a trial's imagery lasts; null is its cue's duration, or else 4
  pauses: true  # whether the time between trials is rest; false leaves only a class named rest

transfer:
  name: none
  files: null  # other people's recordings, as dataset.train takes them; turns transfer on
  options: null  # keys of dataset for reading those files: {sfreq:250,events:{1:left,2:right}}
  prior: null  # a prior.pt, which export=prior writes; turns transfer on
  share_own: false  # whether export=prior also learns from the new person's training trials

search:
  name: none
  method: grid  # grid, or ga to evolve the channels, the band and the window
  population: 24  # the genomes in each generation of method=ga
  generations: 12  # the generations that method=ga breeds
  proxy: true  # method=ga scores genomes with CSP and LDA; false uses the decoder itself
  window: null  # windows to choose among: [0-2,1-3]
  band: null  # bands to choose among: [8-12,12-30]
  hidden: null  # widths to choose among: [5,10], 1-60 or 10-100:10
  epochs: null  # numbers of epochs to choose among
  head: null  # heads to choose among
  lr: null  # learning rates to choose among
  momentum: null  # momenta to choose among
  n_stationary: null  # numbers of SSA's sources to choose among, or auto and paper
  trials_per_epoch: null  # lengths of SSA's epochs to choose among
  keep: null  # numbers of features to choose among
  other: null  # candidates for any other key: {csp.pairs:[2,3]}
  stages: null  # the axes to settle in turn: [[window,band],hidden]
  folds: null  # the number of inner folds; null is the data set's own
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
