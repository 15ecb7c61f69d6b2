# @package _global_
# A self-paced decoder, which turns continuous signal into commands: causal filters of the mu and
# beta bands, their tangent-space features over the centre of the scalp, and a ridge head.
defaults:
  - override /filter: causal
  - override /head: ridge

preset: live
self_paced: true
features: tangent
region: central
band: [7-14, 14-30]
window: 0-1.5
filter:
  lead: 0.5
head:
  penalty: 5
tangent:
  delays: 1
