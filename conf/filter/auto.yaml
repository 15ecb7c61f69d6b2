# The filter that each feature or model prefers; learnable when fine-tuning.
name: auto
_target_: null
