_target_: contract_lab.environments.utilities.Cara
wealth: 0.0  # added to the wage
rho: 1.0
