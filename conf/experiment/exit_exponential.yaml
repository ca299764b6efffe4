# @package _global_
# Song and Fellouris, Figure 4: the Siegmund rule on 400 exponential streams.
defaults:
  - override /problem: siegmund_exponential

budget: 100000
seed: 0

hydra:
  sweeper:
    params:
      problem.threshold: 5,9,13,17,21
      estimator: published_exit,sequential_exit
