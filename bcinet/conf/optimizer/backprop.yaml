name: backprop
_target_: bcinet.optimizers.Backprop
