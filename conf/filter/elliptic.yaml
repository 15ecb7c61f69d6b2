# An elliptic filter, run forwards and backwards.
name: elliptic
_target_: bcinet.layers.IIRFilter
kind: elliptic  # the family of the design, which follows from the choice
order: 4  # the order of each pass
margin: null  # the seconds that it reads on each side; null holds 99.99% of its response
