_target_: contract_lab.environments.Contest
size: 3
v: 4.0  # the principal gets v sqrt(total effort), less the prize
c: 1.0  # cost of a unit of effort; one number, or one for each contestant
cost_spread: 0.5  # costs rise evenly by this share from the first contestant to the last
power: 1.0  # to which efforts are raised; null: the principal chooses it, from 0.2 to 3
max_prize: 100.0
max_effort: 100.0
equilibrium: best  # or worst: the one that the principal likes least
