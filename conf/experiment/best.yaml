# @package _global_
# Tangent-space features of three bands, three windows and two scalp regions, each with a ridge
# head, a filter-bank CSP for each region, and the default network, which weighs as much as all
# those. Their calibrated logits are averaged.
defaults:
  - override /head: ridge

preset: best
features: tangent
calibrate: true
filter:
  before_cue: false
ensemble:
  - {region: central, band: 8-30, window: 0-2}
  - {region: central, band: 8-30, window: 0.5-2.5}
  - {region: central, band: 8-30, window: 0.5-4}
  - {region: central, band: 8-14, window: 0-2}
  - {region: central, band: 8-14, window: 0.5-2.5}
  - {region: central, band: 8-14, window: 0.5-4}
  - {region: central, band: 14-30, window: 0-2}
  - {region: central, band: 14-30, window: 0.5-2.5}
  - {region: central, band: 14-30, window: 0.5-4}
  - {region: motor, band: 8-30, window: 0-2}
  - {region: motor, band: 8-30, window: 0.5-2.5}
  - {region: motor, band: 8-30, window: 0.5-4}
  - {region: motor, band: 8-14, window: 0-2}
  - {region: motor, band: 8-14, window: 0.5-2.5}
  - {region: motor, band: 8-14, window: 0.5-4}
  - {region: motor, band: 14-30, window: 0-2}
  - {region: motor, band: 14-30, window: 0.5-2.5}
  - {region: motor, band: 14-30, window: 0.5-4}
  - {region: central, features: csp, csp.pairs: 2, band: [6-10, 10-14, 14-20, 20-30], weight: 3}
  - {region: motor, features: csp, csp.pairs: 2, band: [6-10, 10-14, 14-20, 20-30], weight: 3}
  - {region: central, features: learnable_csp, head: mlp, band: 7-32, window: 0-4, weight: 24}
