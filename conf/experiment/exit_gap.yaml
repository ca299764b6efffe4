# @package _global_
# Song and Fellouris, Figures 6 and 9: the gap rule on 100 correlated normal streams.
defaults:
  - override /problem: gap

budget: 1000000
seed: 0

hydra:
  sweeper:
    params:
      problem.signals: 10,30,50
      problem.correlation: 0.1,0.4
      problem.threshold: 7,14,21
      estimator: published_exit,sequential_exit
