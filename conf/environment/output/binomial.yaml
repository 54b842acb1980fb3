_target_: contract_lab.environments.outputs.Binomial
trials: 10
