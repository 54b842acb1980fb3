_target_: contract_lab.environments.outputs.Empirical
file: null  # a CSV file with a column of outcomes
column: null  # its name, or its number from 1; null: the only one
decimal: null  # the decimal mark, if the file leaves it open
scale: 1.0
smoothing: null  # add normal noise with this share of the spread of the sample
