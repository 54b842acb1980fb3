defaults:
  - auto
  - _self_

method: sobol
