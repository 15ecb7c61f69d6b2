name: mlp
_target_: bcinet.layers.MLP
