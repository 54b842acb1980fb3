# @package _global_
defaults:
  - override /environment: imperfect_measurement

sweep:
  grid:
    alpha: [0.1, 0.25, 0.5, 1.0, 1.5, 2.0]
