_target_: contract_lab.environments.Chain
size: 3  # tasks, with one agent each
v: 30.0  # value of the project, if every task succeeds
c: 1.0  # cost of work; one number, or one for each agent
alone: 0.5  # chance that a task succeeds without work; with work it is sure to
equilibrium: worst  # or best: the one that the principal likes most
