_target_: contract_lab.environments.outputs.Laplace
scale: 1.0
