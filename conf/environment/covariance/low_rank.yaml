_target_: contract_lab.environments.LowRank
diagonal: 1.0  # one number, or one for each task
factors: [[0.5]]  # each row f adds f f'; a row has one number, or one for each task
