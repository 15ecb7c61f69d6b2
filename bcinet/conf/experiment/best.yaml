# @package _global_
# Tangent-space features of several bands and windows, each with a ridge head, averaged.
defaults:
  - override /head: ridge

preset: best
features: tangent
calibrate: true
filter:
  before_cue: false
ensemble:
  - {band: 8-30, window: 0-2}
  - {band: 8-30, window: 0.5-2.5}
  - {band: 8-30, window: 0.5-4}
  - {band: 8-14, window: 0-2}
  - {band: 8-14, window: 0.5-2.5}
  - {band: 8-14, window: 0.5-4}
  - {band: 14-30, window: 0-2}
  - {band: 14-30, window: 0.5-2.5}
  - {band: 14-30, window: 0.5-4}
