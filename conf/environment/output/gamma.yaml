_target_: contract_lab.environments.outputs.Gamma
shape: 4.0
