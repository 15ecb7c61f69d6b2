# Zeroes the window's DFT bins outside the band.
name: fft
_target_: bcinet.layers.DFTFilter
