# @package _global_
defaults:
  - override /environment: contest

sweep:
  grid:
    cost_spread: [0.0, 0.5, 1.0, 2.0, 4.0]
