# Learnable bands, spatial filters from CSP and time windows, which train with the head.
_target_: bcinet.layers.LearnableCSP
bank: null  # the number of learnable bands inside `band`; null is 6 for 8-30 Hz and 8 for 4-40 Hz
filters: 12  # the spatial filters in each band, shared among more than two classes
windows: 3  # the number of learnable time windows inside `window`
sources: 12  # the most sources that it reads, mixed from at most twice as many channels
shrinkage: 0.05  # towards the identity, from 0 to 1
prefers:
  band: 7-32
  window: 0-4
  filter: fir
  batch_size: 512
