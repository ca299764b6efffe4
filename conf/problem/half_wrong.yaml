# Exactly half of the streams above, before all are below: Song and Fellouris, section 4.5.
defaults:
  - override /estimator@_global_.estimator: sequential_exit

name: half_wrong
streams: 10
correlation: 0
threshold: 2
target: null  # a probability: find the threshold that gives it
