_target_: contract_lab.environments.utilities.Log
wealth: 1.0  # added to the wage
