# @package _global_
# A self-paced decoder, which turns continuous signal into commands: causal filters, and
# tangent-space features of two scalp regions, each with a ridge head.
defaults:
  - override /filter: causal
  - override /head: ridge

preset: live
self_paced: true
features: tangent
band: 8-30
window: 0-1.5
filter:
  lead: 0.5
head:
  penalty: 2
ensemble:
  - {region: central}
  - {region: motor}
