_target_: contract_lab.environments.utilities.LossAverse
wealth: 1.0  # added to the wage
gamma: 0.5  # relative risk aversion on either side of the reference
reference: 1.0  # the wage below which pay is felt as a loss
loss_weight: 2.25  # how many times as much a loss counts as a gain
