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


def over_the_tree(tables, floor, cap, discount, periods, promise, agent_outside=None, principal_outside=None):
    """One cone program for u = 2 sqrt(c). Each variable is multiplied by the chances of the lotteries before it."""
    import cvxpy as cp

    chances, reward, cost = tables
    actions, outcomes = chances.shape
    constraints, later, profit, entering = [], None, None, None
    for date in reversed(range(periods)):
        own = np.tile(np.arange(actions), (actions * outcomes) ** date)  # for each history and action
        shape = len(own), outcomes
        drawn, utility, wage = cp.Variable(len(own), nonneg=True), cp.Variable(shape), cp.Variable(shape)
        weight = drawn[:, None] @ np.ones((1, outcomes))
        u, c, q = (cp.vec(x, "C") for x in (utility, wage, weight))
        constraints += [cp.SOC(c + q, cp.vstack([u, c - q])), u >= root(floor) * q, u <= root(cap) * q]
        rewards, earnings = utility, weight @ np.diag(reward) - wage
        if later is not None:
            rewards += discount * cp.reshape(later, shape, "C")
            earnings += discount * cp.reshape(profit, shape, "C")
            annuity = sum(discount**lag for lag in range(periods - date - 1))
            stays = (later, agent_outside), (profit, principal_outside)
            constraints += [entering == q, *(x >= least * annuity * q for x, least in stays if least is not None)]
        payoffs = rewards @ chances.T - drawn[:, None] @ cost[None]
        obeying = cp.sum(cp.multiply(payoffs, np.eye(actions)[own]), 1)
        constraints.append(payoffs <= obeying[:, None] @ np.ones((1, actions)))
        sums = obeying, cp.sum(cp.multiply(earnings, chances[own]), 1), drawn
        later, profit, entering = (cp.sum(cp.reshape(x, (len(own) // actions, actions), "C"), 1) for x in sums)
    return cp.Problem(cp.Maximize(profit[0]), [*constraints, entering == 1, later == promise]).solve("CLARABEL")
