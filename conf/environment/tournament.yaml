_target_: contract_lab.environments.Tournament
v: 1.0  # value of a unit of effort
c: 1.0  # effort costs c a^2 / 2; one number, or one for each of the two agents
sigma: 0.5  # of each agent's output
power: 1.0  # a prize w is worth w^power to an agent
u_res: 0.0  # reservation utility; one number, or two
w_min: null  # least prize; null: none
max_handicap: 0.0  # largest head start that either agent may be given
max_effort: 5.0
equilibrium: best  # or worst: the one that the principal likes least
