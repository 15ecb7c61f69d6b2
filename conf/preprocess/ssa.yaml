# Stationary subspace analysis, which removes the sources that drift most.
name: ssa
_target_: bcinet.layers.SSA
n_stationary: auto  # the sources to keep: auto removes only what drifts; paper keeps 16 in 22
trials_per_epoch: null  # consecutive trials in an epoch; null is a 24th of the trials
restarts: 5  # random starts of the optimisation, which n_stationary=auto does not need
