# @package _global_
# After Ahn, Chen and Zheng, Table 2.
defaults:
  - override /problem: option_portfolio

budget: 100000
repeats: 5
seed: 0

hydra:
  sweeper:
    params:
      problem.rarity: 2,3,4
      estimator: crude,twisting,published_dris,dris
