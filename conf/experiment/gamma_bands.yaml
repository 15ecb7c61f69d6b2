# @package _global_
# Mirnaziri, Rahimi, Alavikakhaki and Ebrahimpour 2013. Add search=paper for its calibration.
defaults:
  - override /filter: fft
  - override /protocol: cv

preset: gamma_bands
adapt: false
balance: false
features: csp
band: 8-30
window: 1-4
head:
  activation: sigmoid
optimizer:
  method: sgd
  lr: 0.2
  loss: squared
  weight_decay: 0
protocol:
  folds: 4
