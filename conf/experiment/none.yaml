# @package _global_
# No preset.
preset: null
