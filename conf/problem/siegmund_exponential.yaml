# Exponential streams between two barriers: Song and Fellouris, section 4.4.
defaults:
  - override /estimator@_global_.estimator: sequential_exit

name: siegmund_exponential
streams: 400
threshold: 21  # the lower barrier
ratio: 1  # the upper barrier over the lower
target: null  # a probability: find the threshold that gives it
