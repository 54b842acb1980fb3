# @package _global_
defaults:
  - override /environment: logistic

sweep:
  grid:
    s: [0.5, 0.75, 1.0, 1.25, 1.5, 2.0]
