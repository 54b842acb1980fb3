# @package _global_
defaults:
  - override /environment: income_tax

sweep:
  grid:
    elasticity: [0.25, 0.5, 0.75, 1.0]
