# @package _global_
defaults:
  - override /environment: repeated

sweep:
  grid:
    discount: [0.5, 0.7, 0.8, 0.9]
