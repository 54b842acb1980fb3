# @package _global_
defaults:
  - override /environment: poisson

sweep:
  grid:
    c: [0.1, 0.2, 0.3, 0.5, 0.8]
