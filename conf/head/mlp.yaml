# A multilayer perceptron with `hidden` units.
name: mlp
_target_: bcinet.layers.MLP
activation: tanh  # tanh, sigmoid, relu, elu or gelu
