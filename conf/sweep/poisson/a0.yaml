# @package _global_
defaults:
  - override /environment: poisson

sweep:
  grid:
    a0: [-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0]
