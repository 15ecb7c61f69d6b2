# The same as average_power, in percent of each channel's whole power.
#
# It cannot follow SSA, which mixes the channels.
_target_: bcinet.layers.RelativePower
prefers:
  band: 0.5-30
  window: 0.5-3.5
  filter: elliptic
needs:
  seconds: 0.6
  channels: [C3, C4]
