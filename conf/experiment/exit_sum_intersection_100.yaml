# @package _global_
# Song and Fellouris, Figure 10: the sum-intersection rule on 100 streams.
defaults:
  - override /problem: sum_intersection

problem:
  streams: 100
budget: 1000000
seed: 0

hydra:
  sweeper:
    params:
      problem.correlation: 0,0.05,0.1,0.2
      problem.threshold: 7.5,15,22.5
      estimator: published_exit,sequential_exit
