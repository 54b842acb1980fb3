defaults:
  - output: normal
  - utility: log
  - wage: linear
  - _self_

_target_: contract_lab.environments.MoralHazard
c: 0.1  # effort costs c |a|^cost_power / cost_power
cost_power: 2.0
w_min: 0.0  # wage floor; null: none
w_max: null  # wage cap; null: none
action_bounds: [0.0, 10.0]  # cut to the actions for which the output exists
target_action: null  # null: the principal chooses the action too
u_res: null  # reservation utility; null: no participation constraint
