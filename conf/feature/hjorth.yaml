# The logarithms of Hjorth's activity, mobility and complexity.
_target_: bcinet.layers.Hjorth
prefers:
  band: 8-30
  window: 0.5-3.5
  filter: fir
