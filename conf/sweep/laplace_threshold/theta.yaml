# @package _global_
defaults:
  - override /environment: laplace_threshold

sweep:
  grid:
    theta: [-0.5, -0.25, 0.0, 0.25, 0.5, 1.0]
