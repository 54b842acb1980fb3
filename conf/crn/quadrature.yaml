defaults:
  - auto
  - _self_

method: quadrature
