_target_: contract_lab.environments.wages.Free
rising: false  # true: the wage may not fall as the outcome rises
