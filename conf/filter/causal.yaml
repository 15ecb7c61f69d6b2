# A Butterworth filter that runs forwards only, and so reads nothing after the window.
name: causal
_target_: bcinet.layers.CausalFilter
order: 4  # the order of the filter
lead: null  # the seconds that it reads before the window; null holds 99.99% of its response
