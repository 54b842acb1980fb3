_target_: contract_lab.environments.outputs.Empirical
file: null  # a CSV file with a column of outcomes
column: null  # its name, or its number from 1; null: the only one
decimal: null  # the decimal mark, if the file leaves it open
header: null  # whether the first row names the columns, if the file leaves it open
encoding: null  # such as cp1251 or gbk; null: found out
check_totals: true  # refuse a row that looks like a total
scale: 1.0
smoothing: null  # add normal noise with this share of the spread of the sample
