defaults:
  - utility: log
  - _self_

_target_: contract_lab.environments.IncomeTax
skill: 2.0  # income for each unit of labour
elasticity: 0.5  # labour l costs c l^p / p, where p = 1 + 1 / elasticity
c: 1.0
welfare_weight: 1.0  # of a worker's utility in the planner's
revenue: 0.0  # the least mean tax
types:
  file: null  # CSV: a row for each type, and a column for each parameter that differs
  grid: {}  # or axes, each a list, {linear: [from, to, count]} or {log: [from, to, count]}
  paired: {}  # one more axis, along which several parameters move together
  example:  # the grid if none of those is given
    skill: {log: [1.0, 8.0, 25]}
  labels: null  # a list, or the name of the file's column; null: found out
  weights: null  # the same; null: found out, or else equal
  pooled: false  # one contract for all
  exclusion: false  # whether a type may be left out
