"""Random free wages, whose floors, caps and rivals make the dual and the choice of the action hard."""

from math import inf

import numpy as np
import torch
from torch import distributions as D

import contract_lab as cl

LAWS = [
    lambda a, spread: D.Normal(a, spread),
    lambda a, spread: D.Gamma(1 / spread**2 + 1, (1 / spread**2 + 1) / (a + 0.05)),
    lambda a, spread: D.Poisson((a + 0.01) / spread),
    lambda a, spread: D.Binomial(6, 0.05 + 0.22 * a),
    lambda a, spread: D.StudentT(5.0, a, spread),
]
UTILITIES = [torch.log1p, torch.sqrt, lambda w: 2 - 2 / (1 + w), lambda w: 2 - 2 * torch.exp(-w / 2)]


def random_wage(seed, choices=0):
    """With `choices`, the agent has that many evenly spaced actions."""
    draws = np.random.default_rng(seed)
    law, utility = LAWS[draws.integers(len(LAWS))], UTILITIES[draws.integers(len(UTILITIES))]
    spread, price, cost = np.exp(draws.uniform([-1.6, -1, -4], [0.5, 2.5, -1])).tolist()
    power, cheapest = float(draws.choice([1.2, 2, 2, 3])), float(draws.choice([0, 0, 0, 0.7]))
    averse, rising, has_target, has_cap, takes_part = (draws.random(5) < [0.2, 0.2, 0.2, 0.3, 0.7]).tolist()
    outside, target, cap = draws.uniform([0, 0.3, 1], [1.2, 3, 8]).tolist()

    def principal(a, t, x):
        return price * x - t[0] - 0.05 * t[0] ** 2 if averse else price * x - t[0]

    return cl.Problem(
        principal=principal,
        agent=lambda a, t, x: utility(t[0]) - cost * ((a.sum() - cheapest) ** 2 + 1e-4) ** (power / 2),
        noise=lambda a, t: law(a.sum(), spread),
        action=cl.Choices(np.linspace(0, 4, choices)) if choices else cl.Box([0.0], [4.0]),
        contract=cl.Box([0.0], [cap if has_cap else inf]),
        reservation_utility=outside if takes_part else None,
        target_action=[target] if has_target and not choices else None,
        free_schedule=True,
        rising=rising,
    )
