# @package _global_
# Song and Fellouris, Example 4: the gap rule with unequal variances.
defaults:
  - override /problem: gap

problem:
  streams: 50
  signals: 25
  correlation: 0
budget: 20000
seed: 0

hydra:
  sweeper:
    params:
      problem.variance: 0.05,0.1,1,10,20
      estimator: published_exit,sequential_exit
