_target_: contract_lab.environments.outputs.Logistic
scale: 1.0
