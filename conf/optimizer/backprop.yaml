# Minibatch gradient descent. A network brings its own defaults: see `prefers` in its file.
name: backprop
_target_: bcinet.optimizers.Backprop
method: adam  # adam, adamw or sgd
lr: 0.01  # the learning rate
momentum: 0.9  # the momentum of sgd
weight_decay: null  # the penalty on weights; null is the head's own
loss: cross_entropy  # cross_entropy or squared
batch_size: null  # the trials in a minibatch; null is 32, or 512 with learnable filters
scheduler: null  # cosine, onecycle, plateau, or a torch scheduler's {_target_:...}
patience: null  # stop after this many epochs without a gain on validation trials
validation: 0.2  # the share of training trials that is held back, when anything monitors it
logger: null  # where the learning curves go: csv, tensorboard, or a logger's {_target_:...}
module: null  # a subclass of bcinet.DecoderModule to train with
