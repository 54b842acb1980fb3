# @package _global_
defaults:
  - override /environment: robust_moral_hazard

sweep:
  grid:
    u_res: [0.25, 0.5, 0.75, 1.0]
