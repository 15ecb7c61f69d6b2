# A Butterworth filter that runs forwards only, and so reads nothing after the window.
name: causal
_target_: bcinet.layers.CausalFilter
# It is 5 for band_power, unless it is set.
order: 4  # the order of the filter
# From 0.1 to 10. Null is at most 2.
lead: null  # the seconds that it reads before the window; null holds 99.99% of its response
