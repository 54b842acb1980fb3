defaults:
  - cost_matrix: banded
  - covariance: banded
  - _self_

_target_: contract_lab.environments.CoupledTasks
tasks: 3
r: 1.0  # risk aversion
v: 1.0  # value of effort; one number, or one for each task
u_res: 0.0  # reservation utility
