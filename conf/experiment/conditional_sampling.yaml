# @package _global_
# Bettels and Weber, A.8: tilts conditioned on the tail. A level of null is the unconditional baseline.
defaults:
  - override /estimator: pivot_drm
  - override /measure: power_tail

measure:
  alpha: 0.05
  gamma: 1
estimator:
  pivots: 5000
budget: 25000
repeats: 1000
seed: 0

hydra:
  sweeper:
    params:
      problem: normal,sum_of_normals,product_of_normals,sum_of_squares,sine_of_uniform,logistic
      surrogate: model,auto
      estimator.conditioning: direct,indirect
      estimator.condition_level: null,0.5,0.7,0.8,0.9
