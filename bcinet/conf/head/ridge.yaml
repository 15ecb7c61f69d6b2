name: ridge
_target_: bcinet.layers.Ridge
