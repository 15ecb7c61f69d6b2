# The 26 features of Chatterjee and Bandyopadhyay, on C3 and C4.
features: [statistical, wavelet, wavelet_rms, average_power, relative_power]
needs:
  channels: [C3, C4]
