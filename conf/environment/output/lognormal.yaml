_target_: contract_lab.environments.outputs.LogNormal
sigma: 0.5  # of log X
