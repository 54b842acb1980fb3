_target_: contract_lab.environments.wages.PiecewiseLinear
knots: 5  # a count, or a list of outcomes
