# @package _global_
# After Ahn, Chen and Zheng, Table 1.
defaults:
  - override /problem: wedge

budget: 100000
repeats: 5
seed: 0

hydra:
  sweeper:
    params:
      problem.rarity: 2,3,4,5
      estimator: crude,twisting,published_dris,dris
