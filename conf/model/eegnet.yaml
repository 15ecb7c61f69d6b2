# EEGNet (Lawhern et al. 2018): learned frequency and spatial filters, and a separable convolution.
name: eegnet
_target_: bcinet.models.EEGNet
temporal_filters: 8  # the frequency filters: the paper's F1
depth: 2  # the spatial filters for each frequency filter: the paper's D
separable_filters: null  # the separable convolution's maps: the paper's F2; null is F1 times D
kernel: 0.25  # a frequency filter's length in seconds
pool: 0.03125  # the seconds averaged after the spatial filters
separable_kernel: 0.5  # the separable convolution's length in seconds
separable_pool: 0.25  # the seconds averaged into one of the classifier's inputs
dropout: 0.5  # the share of values dropped in training
spatial_max_norm: 1.0  # the greatest norm of a spatial filter; null is no limit
classifier_max_norm: 0.25  # the greatest norm of a class's weights; null is no limit
# What these keys default to with this model. The signal is thinned to about `rate` Hz.
prefers:
  band: 4-38
  window: 0-4
  filter: fir
  rate: 125
  epochs: 100
  optimizer:
    method: adamw
    lr: 0.003
    scheduler: cosine
