# The arguments of Lightning's Trainer. Setting any of them makes backprop use Lightning's loop.
accelerator: null  # cpu, gpu or mps; null follows device
devices: null  # how many devices or processes train together
strategy: null  # how they share the work, such as ddp
precision: null  # such as bf16-mixed
sync_batchnorm: null  # whether batch statistics are shared between devices
max_epochs: null  # replaces epochs
min_epochs: null  # the fewest epochs before an early stop
max_steps: null  # the most optimizer steps
min_steps: null  # the fewest steps before an early stop
max_time: null  # the longest time for each fit, as DD:HH:MM:SS
gradient_clip_val: null  # the value at which gradients are clipped
gradient_clip_algorithm: null  # norm or value
accumulate_grad_batches: null  # the minibatches that make one step
val_check_interval: null  # how often to validate within an epoch
check_val_every_n_epoch: null  # the epochs between two validations
num_sanity_val_steps: null  # validation batches to run before training; null is 0
limit_train_batches: null  # the number or share of training batches to use in an epoch
limit_val_batches: null  # the number or share of validation batches to use
overfit_batches: null  # train on these few batches only, to debug a model
fast_dev_run: null  # train on this many batches only, to debug a command
logger: null  # csv, tensorboard, or a Lightning logger's {_target_:...}
log_every_n_steps: null  # the steps between two logs of a step's metrics
enable_checkpointing: null  # true acts like callbacks=checkpoint
enable_progress_bar: null  # true shows Lightning's progress bar in place of bcinet's
enable_model_summary: null  # true prints the layers and their sizes
default_root_dir: null  # where logs and checkpoints go; null is the run's folder
profiler: null  # simple, advanced or pytorch
detect_anomaly: null  # find the operation that made a gradient NaN
deterministic: null  # use deterministic algorithms only
benchmark: null  # let cuDNN time its algorithms, and use the fastest
num_nodes: null  # only 1: for several machines, give DecoderModule to a Trainer of your own
plugins: null  # a list of Lightning's plugins, each as {_target_:...}
barebones: null  # turn off everything that slows the loop
inference_mode: null  # false validates under no_grad in place of inference_mode
use_distributed_sampler: null  # false gives every process all the trials
reload_dataloaders_every_n_epochs: null  # the epochs after which the loaders are made anew
enable_autolog_hparams: null  # whether the logger gets the hyperparameters
limit_test_batches: null  # unused, as bcinet scores the decoder itself
limit_predict_batches: null  # unused likewise
model_registry: null  # the name under which Lightning's registry stores checkpoints
