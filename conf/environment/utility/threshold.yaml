_target_: contract_lab.environments.utilities.Threshold
wealth: 0.0  # added to the wage
rho: 1.25
theta: 0.0  # threshold
