_target_: contract_lab.environments.utilities.Crra
wealth: 1.0  # added to the wage
gamma: 2.0  # relative risk aversion
