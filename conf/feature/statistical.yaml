# The mean, deviation, and first and second differences of each channel.
#
# The differences come both plain and standardised.
_target_: bcinet.layers.Statistical
prefers:
  band: 0.5-30
  window: 0.5-3.5
  filter: elliptic
needs:
  seconds: 0.6
