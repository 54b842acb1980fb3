_target_: contract_lab.environments.utilities.Sqrt
wealth: 1.0  # added to the wage
