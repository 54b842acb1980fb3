_target_: contract_lab.environments.Regulation
cost: 2.0  # of a unit, before any effort
fixed_cost: 0.0
demand: 10.0  # the price of an output q is demand - slope q
slope: 1.0
cost_of_funds: 0.3  # what is lost in raising a unit of public money
profit_weight: 1.0  # of the firm's rent in welfare
k: null  # an effort e lowers a unit cost that the regulator sees, and costs k e^2 / 2; null: she sees only output
types:
  file: null  # CSV: a row for each type, and a column for each parameter that differs
  grid: {}  # or axes, each a list, {linear: [from, to, count]} or {log: [from, to, count]}
  paired: {}  # one more axis, along which several parameters move together
  example:  # the grid if none of those is given
    cost: {linear: [3.0, 5.0, 11]}
  labels: null  # a list, or the name of the file's column; null: found out
  weights: null  # the same; null: found out, or else equal
  pooled: false  # one contract for all
  exclusion: false  # whether a type may be left out
