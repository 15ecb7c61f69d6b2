# The 26 features of Chatterjee and Bandyopadhyay, on C3 and C4.
#
# It joins statistical, wavelet, wavelet_rms, average_power and relative_power, each with its band of
# 0.5-30 Hz, window of 0.5-3.5 s and elliptic filter. It cannot follow SSA, which mixes the channels.
features: [statistical, wavelet, wavelet_rms, average_power, relative_power]
needs:
  channels: [C3, C4]
