_target_: contract_lab.environments.NonlinearPricing
goods: 1  # with several, the types name taste.0, taste.1 and so on
taste: 1.0  # the worth to the buyer of a unit of quality
c: 1.0  # a quality q costs unit_cost q + c q^2 / 2
unit_cost: 0.0
u_res: 0.0  # reservation utility
types:
  file: null  # CSV: a row for each type, and a column for each parameter that differs
  grid: {}  # or axes, each a list, {linear: [from, to, count]} or {log: [from, to, count]}
  paired: {}  # one more axis, along which several parameters move together
  example:  # the grid if none of those is given
    taste: {linear: [1.0, 3.0, 21]}
  labels: null  # a list, or the name of the file's column; null: found out
  weights: null  # the same; null: found out, or else equal
  pooled: false  # one contract for all
  exclusion: false  # whether a type may be left out
