# The covariance in the tangent space at the training mean.
_target_: bcinet.layers.Tangent
shrinkage: 0.001  # towards the identity, from 0 to 1
delays: null  # delayed copies of the channels; null is up to 10, for up to 40 rows
covariances: true
prefers:
  band: 8-30
  window: 0.5-3.5
  filter: fir
