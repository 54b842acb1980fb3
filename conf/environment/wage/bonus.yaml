_target_: contract_lab.environments.wages.Bonus
width: null  # null: a quarter of the outcome's spread
