defaults:
  - /environment/output@base: normal
  - _self_

_target_: contract_lab.environments.outputs.Truncated
lower: 0.0  # null: none
upper: null
