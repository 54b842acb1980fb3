# The ablation of common random numbers: every call of every step draws anew.
defaults:
  - auto
  - _self_

method: sobol
reuse: false
refresh: 1
