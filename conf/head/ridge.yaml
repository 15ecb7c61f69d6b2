# Ridge regression, whose penalty is set by leave-one-out.
name: ridge
_target_: bcinet.layers.Ridge
penalty: null  # in multiples of a trial's mean squared distance from the mean; null chooses it
