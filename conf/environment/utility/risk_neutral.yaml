_target_: contract_lab.environments.utilities.RiskNeutral
wealth: 0.0  # added to the wage
