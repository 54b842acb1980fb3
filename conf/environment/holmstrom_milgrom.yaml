_target_: contract_lab.environments.HolmstromMilgrom
r: 1.0  # risk aversion
c: 1.0  # cost of effort
sigma: 0.1
u_res: 0.0  # reservation utility
sampled: false  # true: take the variance of pay by sampling or quadrature
