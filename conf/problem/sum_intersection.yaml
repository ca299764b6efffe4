# The sum-intersection rule on normal streams: Song and Fellouris, example 6.
defaults:
  - override /estimator@_global_.estimator: sequential_exit

name: sum_intersection
streams: 50
errors: 2
correlation: 0.1
threshold: 22.5
target: null  # a probability: find the threshold that gives it
