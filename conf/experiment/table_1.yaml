# @package _global_
# Bettels and Weber, Table 1: the extreme tail, without and with iterative exploration.
defaults:
  - override /estimator: pivot_drm
  - override /measure: power_tail

measure:
  alpha: 0.002
estimator:
  pivots: 7500
  cells: 50
budget: 27500
repeats: 2000
seed: 0

hydra:
  sweeper:
    params:
      problem: normal,sum_of_normals,product_of_normals,sum_of_squares
      measure.gamma: 0.5,1,2
      estimator.explore: null,0.01
