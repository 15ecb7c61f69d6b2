# Any argument of Lightning's Trainer is a key, as in trainer.gradient_clip_val=1 or
# trainer.logger=csv. Any but logger and default_root_dir makes backprop use Lightning's loop.
#
# All are unset by default, and a name that the installed Lightning lacks is refused. bcinet treats a
# few in its own way. max_epochs replaces epochs. accelerator and devices follow device unless they
# are set. num_nodes must be 1: for several machines, give DecoderModule to a Trainer of your own.
# enable_checkpointing=true acts like callbacks=checkpoint. enable_progress_bar=true shows
# Lightning's bar in place of bcinet's. default_root_dir, where logs and checkpoints go, is the run's
# folder unless it is set. num_sanity_val_steps is 0 unless it is set. limit_test_batches and
# limit_predict_batches are unused, since bcinet scores the decoder itself.
#
# logger takes csv, tensorboard, a logger's {_target_:...}, or a list of loggers. It serves every
# decoder, and gets the run's keys as hyperparameters, its learning curves and its test scores.
{}
