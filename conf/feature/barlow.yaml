# The logarithms of Barlow's amplitude, frequency and spectral purity.
_target_: bcinet.layers.Barlow
prefers:
  band: 8-30
  window: 0.5-3.5
  filter: fir
