# @package _global_
# Bulletin de la Société Royale des Sciences de Liège 85 (2016), 1204-1210.
defaults:
  - override /preprocess: ssa
  - override /optimizer: ga

preset: ssa_ga
adapt: false
balance: false
# The paper's 22 electrodes, and those between them on a larger cap.
region: central
preprocess:
  n_stationary: paper
features: [hjorth, barlow, time_domain, band_power]
hidden: [16, 12, 8]
epochs: 25
optimizer:
  population: 30
  fitness: accuracy
