# A windowed sinc filter, whose edges train with finetune=true.
name: learnable
_target_: bcinet.layers.SincFilter
# From 0.05 to 10.
margin: 0.5  # the seconds that it reads on each side of the window
