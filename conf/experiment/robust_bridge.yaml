# @package _global_
# Ahn and Zheng, Table 3. A two_step of null is the algorithm of Ahn, Chen and Zheng.
defaults:
  - override /problem: robust_bridge

budget: 200000
repeats: 5
seed: 0

hydra:
  sweeper:
    params:
      problem.deadline: 0.1,0.01,0.001
      estimator: published_dris
      estimator.two_step: crude_crude,crude_cis,cis_cis,null
