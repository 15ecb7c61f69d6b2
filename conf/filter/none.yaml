# No band filter, for signals that are filtered already. Only the window's mean is removed.
name: none
_target_: bcinet.layers.Unfiltered
