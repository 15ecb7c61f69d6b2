# The spectra of Morlet amplitudes, of which Fisher's criterion keeps the best.
#
# It keeps five bins of each signal.
_target_: bcinet.layers.MorletSpectrum
prefers:
  band: 0.5-30
  window: 0-6
  filter: fft
  keep: 5
  criterion: fisher
