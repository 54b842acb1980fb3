from math import inf

import numpy as np
import torch
from torch import distributions as D

import contract_lab as cl

WORK_OR_SHIRK = [[0.7, 0.3], [0.2, 0.8]], [0, 4], [0, 0.5]
THREE_BY_THREE = [[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.1, 0.4, 0.5]], [0, 3, 8], [0, 0.15, 0.4]


def root(wage):
    return 2 * wage**0.5


def stage(tables=WORK_OR_SHIRK, utility=root, floor=0.25, cap=9.0, **more):
    chances, reward, cost = (torch.tensor(np.array(x, dtype=float)) for x in tables)
    parts = {
        "principal": lambda a, t, x: reward[x] - t[0],
        "agent": lambda a, t, x: utility(t[0]) - cost[a],
        "noise": lambda a, t: D.Categorical(chances[a]),
        "action": cl.Choices(len(chances)),
        "contract": cl.Box([floor], [inf if cap is None else cap]),
        "free_schedule": True,
    }
    return cl.Problem(**parts | more)


def random_tables(seed, actions, outcomes):
    """Dearer actions earn more, with no order in the likelihood ratios. Odd seeds have an impossible outcome."""
    generator = np.random.default_rng(seed)
    chances = generator.dirichlet(np.full(outcomes, 1.5), actions)
    chances[generator.integers(actions), generator.integers(outcomes)] *= 1 - seed % 2
    chances /= chances.sum(1, keepdims=True)
    reward = np.sort(generator.uniform(0, 10, outcomes))
    return chances[np.argsort(chances @ reward)], reward, np.sort(generator.uniform(0, 0.8, actions))
