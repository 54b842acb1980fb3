_target_: contract_lab.environments.wages.Sigmoid
centre: null  # null: the typical outcome
width: null  # null: the outcome's spread
