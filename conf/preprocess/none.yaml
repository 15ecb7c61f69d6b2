# No preprocessing.
name: none
_target_: null
