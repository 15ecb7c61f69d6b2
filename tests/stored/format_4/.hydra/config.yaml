dataset:
  name: files
  _target_: bcinet.datasets.files.Files
  train: simulated_train.npz
  test: simulated_test.npz
  train_cues: null
  test_cues: null
  days: null
  events: null
  signal: null
  label: null
  axes: null
  sfreq: null
  tmin: null
  step: null
  unit: null
  moabb: null
  moabb_options: null
  drift: null
  classes: null
  channels: null
  resample: null
  bads: null
  notch: null
  reference: null
  reject_flagged: false
  reject_above: null
  max_samples: 2000000000
data_dir: null
download: false
subject: '1'
model:
  name: pipeline
  _target_: null
band: null
window: null
region: all
filter:
  name: auto
  _target_: null
  kind: null
  order: null
  margin: null
  lead: null
  before_cue: null
preprocess:
  name: none
  _target_: null
  n_stationary: null
  trials_per_epoch: null
  restarts: null
features: auto
csp:
  pairs: null
  shrinkage: null
  segments: null
learnable_csp:
  bank: null
  filters: null
  windows: null
  sources: null
  shrinkage: null
tangent:
  shrinkage: null
  delays: null
time_domain:
  order: null
wavelet:
  wavelet: null
  level: null
  scale: null
wavelet_rms:
  wavelet: null
  level: null
select:
  keep: null
  criterion: null
normalize: auto
head:
  name: mlp
  _target_: bcinet.layers.MLP
  k: null
  shrinkage: null
  activation: tanh
  penalty: null
  variant: null
  kernel: null
  c: null
  nu: null
  gamma: null
  degree: null
  coef0: null
hidden: null
optimizer:
  name: backprop
  _target_: bcinet.optimizers.Backprop
  method: adam
  lr: 0.01
  momentum: 0.9
  weight_decay: null
  loss: cross_entropy
  batch_size: null
  scheduler: null
  patience: null
  validation: 0.2
  logger: null
  module: null
  population: null
  elite: null
  newcomers: null
  crossover: null
  mutation: null
  mutation_scale: null
  fitness: null
  start: null
epochs: 20
trainer: {}
callbacks: {}
finetune: false
augment: 0
init: null
update: auto
ensemble: null
balance: true
calibrate: false
adapt: auto
adapt_memory: 50
self_paced: false
protocol:
  name: holdout
  _target_: bcinet.evaluation.protocols.HoldoutOrCrossValidation
  folds: null
  trials: train
  train_trials: null
permutations: 0
analysis: none
seed: 0
device: auto
workers: null
report: false
export: torchscript
preset: null
commands:
  false_per_minute: 1.5
  threshold: null
  hop: 0.125
  smoothing: 0.25
  dwell: 0.125
  refractory: 3
  imagery: null
  pauses: true
transfer:
  name: none
  files: null
  options: null
  prior: null
  share_own: false
search:
  name: none
  method: grid
  population: 24
  generations: 12
  proxy: true
  window: null
  band: null
  hidden:
  - 2
  - 4
  epochs: null
  head: null
  lr: null
  momentum: null
  n_stationary: null
  trials_per_epoch: null
  keep: null
  other: null
  stages: null
  folds: null
  memory_mb: 256
