# Normal streams between two barriers: Song and Fellouris, examples 1 and 2.
defaults:
  - override /estimator@_global_.estimator: sequential_exit

name: siegmund
streams: 100
correlation: 0.2
threshold: 20  # the lower barrier
ratio: 1  # the upper barrier over the lower
target: null  # a probability: find the threshold that gives it
