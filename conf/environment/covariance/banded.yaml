_target_: contract_lab.environments.Banded
diagonal: 1.0  # one number, or one for each task
bands: [0.2]  # the entries at distance 1, 2, ... from the diagonal
