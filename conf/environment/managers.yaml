_target_: contract_lab.environments.Managers
size: 2  # firms, each with an owner and a manager
demand: 10.0  # the price is this, less all the firms' output
c: 3.0  # cost of a unit; one number, or one for each firm
steepness: 0.0  # an output a costs a further steepness a^2 / 2
max_weight: 2.0  # on c in a manager's pay; 1 is pay on profit, and 0 on sales
