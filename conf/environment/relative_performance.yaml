_target_: contract_lab.environments.RelativePerformance
r: 1.0  # risk aversion
c: 1.0  # cost of effort
sigma: 0.2
tau: 0.2  # size of the common shock
v: 1.0  # value of effort
a_peer: 0.1  # the peer's effort
u_res: 0.0  # reservation utility
sampled: false  # true: take the variance of pay by sampling or quadrature
