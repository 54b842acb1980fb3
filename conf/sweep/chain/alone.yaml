# @package _global_
defaults:
  - override /environment: chain

sweep:
  grid:
    alone: [0.4, 0.5, 0.6, 0.7]
