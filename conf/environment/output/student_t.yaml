_target_: contract_lab.environments.outputs.StudentT
scale: 1.0
df: 5.0  # degrees of freedom
