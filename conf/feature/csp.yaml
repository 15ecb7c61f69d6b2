# Log-variance along common spatial patterns.
_target_: bcinet.layers.CSP
# There are fewer if the channels allow no more.
pairs: 3  # filter pairs, for each class if there are more than two
shrinkage: 0.001  # towards the identity, from 0 to 1
segments: 1  # equal parts of the window, each with its own variance
covariances: true
prefers:
  band: 8-30
  window: 0.5-3
  filter: fir
