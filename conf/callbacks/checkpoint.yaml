# Save each fit under checkpoints/. The same command, run into the same folder, resumes them.
checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  save_last: true  # keep last.ckpt, from which a fit resumes
  every_n_epochs: 1  # the epochs between two checkpoints
  monitor: null  # save only the epochs that improve this metric, such as val_loss
  mode: min  # whether the best value of that metric is its min or its max
