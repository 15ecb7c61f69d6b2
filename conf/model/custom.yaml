# A network of your own, or of braindecode. model._target_=package.Class chooses this by itself.
#
# Its arguments are the keys model.NAME, and have no limits.
name: custom
_target_: null  # any nn.Module from (trials, channels, times) to logits
# What these keys default to for every network, unless its own file or the command sets them.
prefers:
  band: 4-38
  window: 0-4
  filter: fir
  epochs: 100
  optimizer:
    method: adamw
    lr: 0.001
    weight_decay: 0.01
