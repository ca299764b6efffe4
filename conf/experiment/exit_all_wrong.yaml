# @package _global_
# Song and Fellouris, Example 2: an upper barrier so low that all the streams are likeliest to be wrong.
defaults:
  - override /problem: siegmund

problem:
  streams: 50
  correlation: 0
  ratio: 0.004
budget: 20000
seed: 0

hydra:
  sweeper:
    params:
      problem.threshold: 25,50,100
      estimator: published_exit,sequential_exit
