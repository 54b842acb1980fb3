# @package _global_
defaults:
  - override /environment: tournament

environment:
  c: [1.0, 1.5]
  max_handicap: 1.0

sweep:
  grid:
    sigma: [0.15, 0.2, 0.3, 0.5, 1.0]
