name: ssa
_target_: bcinet.layers.SSA
