# The probability of crossing a bridge network in time: Ahn and Zheng, section 6.2.
defaults:
  - override /estimator@_global_.estimator: cis

name: bridge
deadline: 0.1  # the paper's gamma
