# A Hamming-windowed FIR filter.
name: fir
_target_: bcinet.layers.FIRFilter
# From 0.05 to 10.
margin: 0.5  # the seconds that it reads on each side of the window
