# Any argument of Lightning's Trainer is a key, as in trainer.gradient_clip_val=1 or
# trainer.precision=bf16-mixed. Setting one makes backprop use Lightning's loop.
{}
