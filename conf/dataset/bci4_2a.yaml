# BCI Competition IV 2a: 9 subjects, 4 classes, 22 channels.
name: bci4_2a
_target_: bcinet.datasets.graz.Competition2a
