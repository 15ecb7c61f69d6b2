# Every key and its default comes from bcinet/settings/schema.py, registered as "schema".
defaults:
  - schema
  - dataset: auto
  - filter: auto
  - preprocess: none
  - head: mlp
  - optimizer: backprop
  - protocol: auto
  - search: none
  - experiment: none
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  # A run writes .hydra/config.yaml itself, resolved, and together with its results.
  output_subdir: null
  job:
    name: train
    chdir: false
  run:
    # Microseconds keep two runs that start together out of each other's folder.
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    sweep:
      _target_: bcinet.cli.sweep.SweepWatcher
  help:
    app_name: bcinet-train
    template: |
      Train, score and export an EEG decoder.

        bcinet-train subject=3 band=8-40
        bcinet-train dataset=files dataset.train=recording.gdf
        bcinet-train -m subject=1,2,3 head=mlp,rbf      (-m sweeps any key)

      Choices:
      $APP_CONFIG_GROUPS
      Keys (null means the chosen part's own; docs/keys.md explains each):
      $CONFIG
