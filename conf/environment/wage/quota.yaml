_target_: contract_lab.environments.wages.Quota
