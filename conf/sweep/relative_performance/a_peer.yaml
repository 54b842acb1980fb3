# @package _global_
defaults:
  - override /environment: relative_performance

sweep:
  grid:
    a_peer: [0.0, 0.05, 0.1, 0.2, 0.5, 1.0]
