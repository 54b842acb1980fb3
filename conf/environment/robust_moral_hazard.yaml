defaults:
  - moral_hazard
  - _self_

u_res: 0.5
scenarios:
  file: null  # CSV: a row for each scenario, and a column for each parameter that differs
  grid: {}  # or axes, each a list, {linear: [from, to, count]} or {log: [from, to, count]}
  paired: {}  # one more axis, along which several parameters move together
  example:  # the grid if none of those is given
    c: [0.08, 0.1, 0.12]
    output.sigma: [0.5, 1.0, 2.0]
  labels: null  # a list, or the name of the file's column; null: found out
