name: ga
_target_: bcinet.optimizers.Genetic
