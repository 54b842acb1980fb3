# @package _global_
defaults:
  - override /environment: robust_finite

sweep:
  grid:
    c: [0.1, 0.3, 0.5, 0.7]
