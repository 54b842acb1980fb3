# @package _global_
defaults:
  - override /environment: logistic_sqrt

sweep:
  grid:
    c: [0.1, 0.2, 0.3, 0.5, 0.8, 1.0]
