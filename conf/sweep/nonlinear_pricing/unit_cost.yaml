# @package _global_
defaults:
  - override /environment: nonlinear_pricing

sweep:
  grid:
    unit_cost: [0.0, 0.5, 1.0, 1.5]
