# @package _global_
# Bettels and Weber, section 3.2: the six test models against each surrogate and level.
defaults:
  - override /estimator: pivot_drm
  - override /measure: power_tail

estimator:
  pivots: 2000
budget: 22000
repeats: 1000
seed: 0

hydra:
  sweeper:
    params:
      problem: normal,sum_of_normals,product_of_normals,sum_of_squares,sine_of_uniform,logistic
      surrogate: model,linear,polynomial,linear_svm,polynomial_svm,svm,knn
      measure.alpha: 0.01,0.02,0.05,0.1,0.2,0.3
      measure.gamma: 0.5,1,2
