# @package _global_
# Ahn and Zheng, Table 2, with fewer than its 100,000,000 points.
defaults:
  - override /problem: bridge

budget: 1000000
repeats: 5
seed: 0

hydra:
  sweeper:
    params:
      problem.deadline: 0.3,0.2,0.1
      estimator: crude,twisting,published_cis,cis
