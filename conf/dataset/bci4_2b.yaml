# BCI Competition IV 2b: 9 subjects, 2 classes, 3 channels.
name: bci4_2b
_target_: bcinet.datasets.graz.Competition2b
