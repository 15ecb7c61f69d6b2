# BCI Competition II set III: 1 subject, 2 classes, 3 channels.
name: bci2_iii
_target_: bcinet.datasets.graz.CompetitionII
