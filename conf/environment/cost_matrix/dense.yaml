_target_: contract_lab.environments.Dense
matrix: [[1.0, 0.4, 0.1], [0.4, 1.0, 0.4], [0.1, 0.4, 1.0]]
