# The log-variance of each channel and of its differences.
_target_: bcinet.layers.TimeDomain
order: 3  # the highest order of difference
prefers:
  band: 8-30
  window: 0.5-3.5
  filter: fir
