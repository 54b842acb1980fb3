_target_: contract_lab.environments.TwoSignals
r: 1.0  # risk aversion
c: 1.0  # cost of effort
sigma1: 1.0
sigma2: 1.0
v: 1.0  # value of effort
u_res: 0.0  # reservation utility
sampled: false  # true: take the variance of pay by sampling or quadrature
