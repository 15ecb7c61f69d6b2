# Minibatch gradient descent. A network brings its own defaults: see `prefers` in its file.
#
# An optimizer trains the mlp and rbf heads, networks, and the parameters of your own layers. The
# other heads have a closed form or a solver. The defaults here are those of a pipeline.
name: backprop
_target_: bcinet.optimizers.Backprop
method: adam  # adam, adamw or sgd
lr: 0.01  # the learning rate
momentum: 0.9  # the momentum of sgd
# Null is 0.03 for an MLP and 0.003 for an RBF. Behind learnable filters it is 0.15 for an MLP,
# which falls beyond 400 trials, and 0.0001 for an RBF.
weight_decay: null  # the penalty on weights; null is the head's own
loss: cross_entropy  # cross_entropy or squared
batch_size: null  # the trials in a minibatch; null is 32, or 512 with learnable filters
scheduler: null  # cosine, onecycle, plateau, or a torch scheduler's {_target_:...}
# The fit then returns to its best epoch. Null never stops early.
patience: null  # stop after this many epochs without a gain on validation trials
validation: 0.2  # the share of training trials that is held back, when anything monitors it
# It gets nothing else. trainer.logger also gets the run's keys and scores.
logger: null  # where the learning curves go: csv, tensorboard, or a logger's {_target_:...}
module: null  # a subclass of bcinet.DecoderModule to train with
