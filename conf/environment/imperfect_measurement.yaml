_target_: contract_lab.environments.ImperfectMeasurement
r: 1.0  # risk aversion
c: 1.0  # cost of effort
sigma: 1.0
alpha: 1.0  # how strongly the signal responds to effort
v: 1.0  # value of effort
u_res: 0.0  # reservation utility
sampled: false  # true: take the variance of pay by sampling or quadrature
