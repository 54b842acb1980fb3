_target_: contract_lab.environments.Multitask
tasks: 3
r: 1.0  # risk aversion
c: 1.0  # cost of effort; one number, or one for each task
sigma: 0.2  # one number, or one for each task
v: 1.0  # one number, or one for each task
u_res: 0.0  # reservation utility
sampled: false  # true: take the variance of pay by sampling or quadrature
