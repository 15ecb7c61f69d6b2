# An elliptic filter, run forwards and backwards.
name: elliptic
_target_: bcinet.layers.IIRFilter
kind: elliptic  # the family of the design, which follows from the choice
# It is 5 for band_power, unless it is set.
order: 4  # the order of each pass
# From 0.05 to 10. Null is at most 2.
margin: null  # the seconds that it reads on each side; null holds 99.99% of its response
