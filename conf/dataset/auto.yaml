# Your files if you name any, or else bci4_2a if it is on disk, or else simulated data.
name: auto
_target_: null
