# @package _global_
defaults:
  - override /environment: holmstrom_milgrom

sweep:
  grid:
    sigma: [0.01, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0]
