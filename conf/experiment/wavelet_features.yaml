# @package _global_
# Chatterjee and Bandyopadhyay: all 26 features into WEKA's multilayer perceptron.
defaults:
  - override /dataset: bci2_iii
  - override /protocol: cv

preset: wavelet_features
adapt: false
balance: false
dataset:
  channels: [C3, C4]
features: all26
wavelet:
  scale: file
normalize: range
hidden: 14
epochs: 500
head:
  activation: sigmoid
optimizer:
  method: sgd
  lr: 0.7
  momentum: 0.29
  loss: squared
  weight_decay: 0
protocol:
  folds: 10
