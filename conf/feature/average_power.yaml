# The difference and the mean of C4's and C3's alpha and beta power.
#
# The powers are Welch's, in 8-12 and 18-25 Hz. It cannot follow SSA, which mixes the channels.
_target_: bcinet.layers.AveragePower
prefers:
  band: 0.5-30
  window: 0.5-3.5
  filter: elliptic
needs:
  seconds: 0.6
  channels: [C3, C4]
