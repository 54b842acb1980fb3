_target_: contract_lab.environments.wages.Sigmoid
centre: null  # null: halfway from the low outcomes to the typical one
width: null  # null: the outcome's spread
