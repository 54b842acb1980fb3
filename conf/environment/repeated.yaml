defaults:
  - finite
  - _self_

_target_: contract_lab.environments.RepeatedFinite
# The tables, the utility and the wage's bounds are those of environment=finite. u_res is for each period.
discount: 0.9
periods: null  # null: for ever
promise: null  # the agent's discounted sum; null: the principal picks it
agent_outside: null  # a utility for each period, for which he may walk away; null: he commits
principal_outside: null  # the same for her
renegotiation_proof: false  # needs periods
