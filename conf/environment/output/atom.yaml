defaults:
  - /environment/output@base: lognormal
  - _self_

_target_: contract_lab.environments.outputs.Atom
probability: 0.2  # that X is `at`
at: 0.0
