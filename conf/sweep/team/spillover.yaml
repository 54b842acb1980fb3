# @package _global_
defaults:
  - override /environment: team

environment:
  pay_on: own
  edges: [[0, 1], [0, 2], [1, 2]]

sweep:
  grid:
    spillover: [0.0, 0.1, 0.2, 0.3, 0.4]
