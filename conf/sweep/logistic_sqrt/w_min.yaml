# @package _global_
defaults:
  - override /environment: logistic_sqrt

sweep:
  grid:
    w_min: [0.1, 0.15, 0.2, 0.3, 0.4]
