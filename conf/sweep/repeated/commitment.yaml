# @package _global_
defaults:
  - override /environment: repeated

sweep:
  grid:
    agent_outside: [1.25, 1.5, 1.75, 2.0]
