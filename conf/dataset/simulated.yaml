# Simulated trials in the shape of 2a, which test the software only.
name: simulated
_target_: bcinet.datasets.simulated.Simulated
drift: 0  # the number of noise sources, up to 11, that grow louder through each session
