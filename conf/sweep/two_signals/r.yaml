# @package _global_
defaults:
  - override /environment: two_signals

sweep:
  grid:
    r: [0.001, 0.01, 0.1, 1.0, 10.0, 100.0]
