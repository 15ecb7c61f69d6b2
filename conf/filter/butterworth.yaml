# A Butterworth filter, run forwards and backwards.
name: butterworth
_target_: bcinet.layers.IIRFilter
kind: butterworth  # the family of the design, which follows from the choice
order: 4  # the order of each pass
margin: null  # the seconds that it reads on each side; null holds 99.99% of its response
