defaults:
  - finite
  - _self_

c: 0.3
scenarios:
  file: null  # CSV: a row for each scenario, and a column for each parameter that differs
  grid: {}  # or axes, each a list, {linear: [from, to, count]} or {log: [from, to, count]}
  paired: {}  # one more axis, along which several parameters move together
  example:  # the grid if none of those is given
    probabilities.1: [[0.1, 0.9], [0.2, 0.8], [0.3, 0.7]]  # the chances if he works
  labels: null  # a list, or the name of the file's column; null: found out
