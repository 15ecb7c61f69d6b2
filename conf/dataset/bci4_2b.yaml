# BCI Competition IV 2b: 9 subjects, 2 classes, 3 channels.
name: bci4_2b
_target_: bcinet.data.sets.graz_iv.Competition2b
