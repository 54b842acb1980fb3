# @package _global_
defaults:
  - override /environment: multitask

sweep:
  grid:
    c: [0.001, 0.01, 0.1, 1.0, 10.0, 100.0]
