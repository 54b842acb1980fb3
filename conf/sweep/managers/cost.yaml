# @package _global_
defaults:
  - override /environment: managers

sweep:
  grid:
    c: [2.0, 3.0, 4.0, 5.0]
