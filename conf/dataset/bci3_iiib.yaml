# BCI Competition III set IIIb: 3 subjects, 2 classes, 2 channels.
name: bci3_iiib
_target_: bcinet.datasets.graz.CompetitionIIIb
