name: rbf
_target_: bcinet.layers.RBF
