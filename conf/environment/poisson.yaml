_target_: contract_lab.environments.Poisson
c: 0.3  # cost of effort
s: 1.0  # width of the wage
a0: 0.0  # centre of the wage
w_min: 0.2  # wage floor
rho: 1.0  # absolute risk aversion
