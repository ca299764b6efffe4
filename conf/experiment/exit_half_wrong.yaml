# @package _global_
# Song and Fellouris, section 4.5: an efficient mixture has exponentially many tilts.
defaults:
  - override /problem: half_wrong

budget: 100000
seed: 0

hydra:
  sweeper:
    params:
      problem.streams: 10,20,40
      problem.threshold: 1,5
      estimator: published_exit,sequential_exit
