from math import inf

import torch
from torch import distributions as D

import contract_lab as cl


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def chain(costs, alone=0.5, value=30.0, utility=lambda t: t, **more):
    """Winter's tasks, each of which succeeds for sure with work, and otherwise with the chance `alone`."""

    def success(a):
        return alone ** (len(costs) - a.double().sum())

    parts = {
        "principal": lambda a, t, value: success(a) * (value - t.sum()),
        "agents": lambda a, t: success(a) * utility(t) - tensor(costs) * a,
        "action": [cl.Choices(2)] * len(costs),
        "contract": cl.Box(0.0, inf, shape=(len(costs),)),
        "params": {"value": value},
        "equilibrium": "worst",
    }
    return cl.Game(**parts | more)


def threshold(value=6.0, players=2, noisy=False, width=0.15, **more):
    """One bonus for all if a project succeeds, which it rarely does until the efforts sum to 1.5."""

    def success(a):
        return torch.sigmoid((a.sum() - 1.5) / width)

    parts = {
        "principal": lambda a, t, value: (value - players * t[0]) * success(a),
        "agents": lambda a, t: t[0] * success(a) - a**2 / 2,
        "action": cl.Box(0.0, 3.0, shape=(players,)),
        "contract": cl.Box([0.0], [3.0]),
        "params": {"value": value},
        "equilibrium": "worst",
    }
    if noisy:
        parts["noise"] = lambda a, t: D.Bernoulli(success(a))
        parts["principal"] = lambda a, t, x, value: (value - players * t[0]) * x
        parts["agents"] = lambda a, t, x: t[0] * x - a**2 / 2
    return cl.Game(**parts | more)


def complements(**more):
    """Two efforts that are worth little alone, and a bonus for each agent. Nobody works unless someone starts."""

    def output(a):
        return a.prod() + a.sum() / 4

    parts = {
        "principal": lambda a, t: (10 - t.sum()) * output(a),
        "agents": lambda a, t: t * output(a) - tensor([0.5, 0.6]) * a - a**2 / 4,
        "action": cl.Box(0.0, 1.0, shape=(2,)),
        "contract": cl.Box(0.0, 5.0, shape=(2,)),
        "equilibrium": "worst",
    }
    return cl.Game(**parts | more)
