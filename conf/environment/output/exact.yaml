_target_: contract_lab.environments.outputs.Exact
