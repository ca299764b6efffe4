# @package _global_
# Song and Fellouris, Table 1 and Figure 2: each result holds the decay rate and the conditions.
defaults:
  - override /problem: siegmund

problem:
  streams: 50
  threshold: 10
budget: 2000
seed: 0

hydra:
  sweeper:
    params:
      problem.ratio: 3,2,1,0.5,0.33333333
      problem.correlation: 0.1,0.25,0.4,0.5,0.6,0.7
      estimator: published_exit,sequential_exit
