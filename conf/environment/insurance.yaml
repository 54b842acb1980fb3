_target_: contract_lab.environments.Insurance
r: 1.0  # risk aversion
c: 1.0  # cost of effort
sigma: 1.0
ell: 1.0  # expected loss with no prevention
u_res: 0.0  # reservation utility
sampled: false  # true: take the variance of pay by sampling or quadrature
