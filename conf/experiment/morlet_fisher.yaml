# @package _global_
# Hassan, Ali and Eladawy 2008: five Fisher-chosen bins of each of four Morlet amplitudes.
defaults:
  - override /dataset: bci2_iii

preset: morlet_fisher
adapt: false
balance: false
dataset:
  channels: [C3, C4]
features: morlet
hidden: 15
optimizer:
  loss: squared
