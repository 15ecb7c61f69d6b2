# CSP in nine bands, of which mutual information keeps the best. It reads the csp keys.
#
# It has 2 pairs of filters in each band, and keeps four features for each class, with their partners.
_target_: bcinet.layers.CSP
section: csp
pairs: 2
shrinkage: 0.001
segments: 1
covariances: true
prefers:
  band: [4-8, 8-12, 12-16, 16-20, 20-24, 24-28, 28-32, 32-36, 36-40]
  window: 0.5-2.5
  filter: fir
  keep: 4
  criterion: mutual_information
