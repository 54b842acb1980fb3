_target_: contract_lab.environments.outputs.Normal
sigma: 1.0
