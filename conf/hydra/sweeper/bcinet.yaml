# A job for every combination, with the keys of Hydra's basic sweeper.
_target_: hydra_plugins.bcinet_sweeper.BcinetSweeper
params: null
max_batch_size: null
