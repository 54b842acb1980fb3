# @package _global_
defaults:
  - override /environment: laplace_threshold

sweep:
  grid:
    c: [0.1, 0.2, 0.3, 0.5, 0.8, 1.0]
