# Ridge regression, whose penalty is set by leave-one-out.
name: ridge
_target_: bcinet.layers.Ridge
