"""Small models with finitely many actions, which several files of tests share."""

from math import inf

import torch
from torch import distributions as D

import contract_lab as cl


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


CHANCES, REWARD, COST = (
    tensor([[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.1, 0.3, 0.6]]),
    tensor([0, 5, 10]),
    tensor([0, 0.3, 0.9]),
)


def table(utility=torch.sqrt, chances=CHANCES, reward=REWARD, cost=COST, free=False, cap=20.0, **more):
    def pay(t, x):
        return t[0] if free else t[x]

    parts = {
        "principal": lambda a, t, x: reward[x] - pay(t, x),
        "agent": lambda a, t, x, c: utility(pay(t, x)) - c * cost[a],
        "noise": lambda a, t: D.Categorical(chances[a]),
        "action": cl.Choices(len(cost)),
        "contract": cl.Box(0.0, cap, shape=(1 if free else len(reward),)),
        "params": {"c": 1.0},
        "reservation_utility": 1.0,
    }
    return cl.Problem(**parts | more, free_schedule=free)


TWO_CHANCES, TWO_REWARDS = tensor([[0.7, 0.3], [0.2, 0.8]]), tensor([0, 40])


def free_wage(utility=torch.sqrt, principal=lambda w, x: TWO_REWARDS[x] - w, cap=inf, **more):
    """Work costs 1, so under a root it takes a bonus of 4, and leaves 0.8 (40 - 4)."""
    return cl.Problem(
        lambda a, t, x: principal(t[0], x),
        lambda a, t, x: utility(t[0]) - a,
        **{"action": cl.Choices(2), "noise": lambda a, t: D.Categorical(TWO_CHANCES[a])} | more,
        contract=cl.Box([0.0], [cap]),
        free_schedule=True,
    )
