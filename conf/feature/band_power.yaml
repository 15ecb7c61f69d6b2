# The log power of each channel in each band.
_target_: bcinet.layers.LogPower
prefers:
  band: [8-12, 12-30]
  window: 0.5-3.5
  filter: butterworth
  order: 5
