# @package _global_
defaults:
  - override /environment: regulation

sweep:
  grid:
    cost_of_funds: [0.1, 0.3, 0.5, 0.7]
