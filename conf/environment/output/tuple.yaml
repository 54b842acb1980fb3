defaults:
  - /environment/output@first: normal
  - /environment/output@second: gamma
  - _self_

_target_: contract_lab.environments.outputs.Tuple
share: 0.5  # X = share first + (1 - share) second
