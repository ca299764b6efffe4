# @package _global_
# Song and Fellouris, Figure 5: the Siegmund rule on 100 correlated normal streams.
defaults:
  - override /problem: siegmund

budget: 100000
seed: 0

hydra:
  sweeper:
    params:
      problem.correlation: 0.2,0.45
      problem.threshold: 4,8,12,16,20
      estimator: published_exit,sequential_exit
