# @package _global_
# Ahn and Zheng, Table 1, with fewer than its 100,000,000 points.
defaults:
  - override /problem: asian_put

budget: 100000
repeats: 5
seed: 0

hydra:
  sweeper:
    params:
      problem.strike: 70,65,60,55
      estimator: crude,ghs,published_cis,cis
