# The gap rule on normal streams: Song and Fellouris, examples 3 and 4.
defaults:
  - override /estimator@_global_.estimator: sequential_exit

name: gap
streams: 100
signals: 50
correlation: 0.1
variance: 1  # of the streams without a signal
threshold: 21
target: null  # a probability: find the threshold that gives it
