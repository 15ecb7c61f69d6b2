# PhysioNet's motor imagery: 109 subjects, 4 classes, 64 channels.
name: physionet
_target_: bcinet.datasets.physionet.PhysioNet
