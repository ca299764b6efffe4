# @package _global_
# Song and Fellouris, Figure 8: the sum-intersection rule on 50 streams.
defaults:
  - override /problem: sum_intersection

budget: 1000000
seed: 0

hydra:
  sweeper:
    params:
      problem.errors: 2,3
      problem.threshold: 7.5,15,22.5
      estimator: published_exit,sequential_exit
