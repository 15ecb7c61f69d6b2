# The shallow network of Schirrmeister et al. (2017): the log power of learned filters.
name: shallow
_target_: bcinet.models.ShallowConvNet
temporal_filters: 40  # the frequency filters
spatial_filters: 40  # the spatial filters, each over all the frequency filters
kernel: 0.1  # a frequency filter's length in seconds
pool: 0.3  # the seconds over which power is averaged
stride: 0.06  # the seconds from one average to the next
dropout: 0.5  # the share of the classifier's inputs dropped in training
filter_max_norm: 2.0  # the greatest norm of a filter; null is no limit
classifier_max_norm: 0.5  # the greatest norm of a class's weights; null is no limit
# What these keys default to with this model. The signal is thinned to about `rate` Hz.
prefers:
  band: 4-38
  window: 0-4
  filter: fir
  rate: 125
  epochs: 100
  optimizer:
    method: adamw
    lr: 0.001
    scheduler: cosine
