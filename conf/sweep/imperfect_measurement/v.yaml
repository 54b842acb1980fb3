# @package _global_
defaults:
  - override /environment: imperfect_measurement

sweep:
  grid:
    v: [0.1, 1.0, 10.0, 50.0, 100.0]
