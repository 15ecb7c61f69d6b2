# A radial basis function network with `hidden` centres.
name: rbf
_target_: bcinet.layers.RBF
