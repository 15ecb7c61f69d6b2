# The energy and entropy of one level of a wavelet transform.
_target_: bcinet.layers.WaveletEnergy
wavelet: db4  # any discrete wavelet of PyWavelets
level: 3  # the level of the detail coefficients
scale: fitted  # the entropy is of the signal at unit scale (fitted), or of its own values (file)
prefers:
  band: 0.5-30
  window: 0.5-3.5
  filter: elliptic
needs:
  seconds: 0.6
