_target_: contract_lab.environments.Team
size: 3
pay_on: team  # the team's output; own: the agent's; relative: the agent's and the mean of the others'
budget_balance: false  # the shares of the team's output sum to 1
v: 1.0  # value of effort; this, c and r take one number, or one for each agent
c: 1.0  # effort costs c a^2 / 2
r: 1.0  # risk aversion
sigma: 0.5  # of the shock to one signal
tau: 0.5  # of the shock that all signals share
spillover: 0.2  # an edge [i, j] adds spillover a_i a_j to agent i's utility
edges: null  # a list of [i, j], or a CSV file of i, j and an optional weight; agents count from 0
columns: null  # of that file: the names, or numbers from 1, of i, j and any weight; null: by its header, or in order
decimal: null  # the file's decimal mark; null: found out
header: null  # whether its first row names the columns; null: found out
encoding: null  # such as cp1251 or gbk; null: found out
