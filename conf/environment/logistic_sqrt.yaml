_target_: contract_lab.environments.LogisticSqrt
c: 0.3  # cost of effort
s: 1.0  # scale of the noise and width of the wage
a0: 0.0  # centre of the wage
w_min: 0.2  # wage floor
