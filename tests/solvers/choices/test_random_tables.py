"""Random tables, against programs that are written out by hand in well-scaled units."""

import itertools
from math import inf

import numpy as np
import pytest
import sympy
import torch
from helpers import slow
from scipy.optimize import linprog, nnls
from torch.distributions import Categorical

import contract_lab as cl


def random_table(rng):
    """With zeros, rare outcomes, repeated actions, equal costs, and an action that is a mix of two others."""
    actions, outcomes = rng.integers(2, 9), rng.integers(2, 8)
    weights = rng.integers(0, 5, (actions, outcomes)) if rng.random() < 0.5 else rng.random((actions, outcomes))
    weights = weights * (rng.random(weights.shape) > 0.2) * 10.0 ** -(rng.integers(0, 5) * (rng.random(outcomes) < 0.3))
    weights[np.arange(actions), rng.integers(outcomes, size=actions)] += 1
    chances, reward = weights / weights.sum(1, keepdims=True), np.sort(rng.integers(0, 30, outcomes)).astype(float)
    chances, cost = chances[np.argsort(chances @ reward)], np.sort(rng.integers(0, 9, actions)) / 8
    if rng.random() < 0.3:
        chances[0] = chances[1]
    if actions > 2 and rng.random() < 0.3:
        chances[1], cost[1] = (chances[0] + chances[2]) / 2, (cost[0] + cost[2]) / 2
    return chances, reward, cost, rng.choice([0.0, 0.5, 2.0]), rng.choice([inf, inf, 9.0])


def least_pay(weights, needed, chances, cap, averse):
    """Of weights @ z >= needed with z >= 0, where z is the wage or, for a risk-averse agent, its root."""
    weights = np.where(np.abs(weights) < 1e-15, 0.0, weights)
    limit = cap**0.5 if averse else cap
    found = linprog(chances, -weights, -needed, bounds=(0, limit), options={"primal_feasibility_tolerance": 1e-10})
    if found.status != 0 or not averse:
        return found.fun if found.status == 0 else inf
    # Lawson and Hanson's least distance program. An outcome that never happens is best left unpaid.
    seen = chances > 0
    unit, caps = np.eye(seen.sum()), seen.sum() * (cap < inf)
    rows = np.vstack([weights[:, seen], unit, -unit[:caps]]) / chances[seen] ** 0.5
    sides = np.concatenate([needed - 1e-14, np.zeros(len(unit)), np.full(caps, -limit)])
    matrix, target = np.vstack([rows.T, sides]), np.append(np.zeros(len(unit)), 1.0)
    residual = matrix @ nnls(matrix, target, maxiter=1000)[0] - target
    return float(((residual[:-1] / residual[-1]) ** 2).sum())


def by_hand(chances, reward, cost, outside, cap, averse):
    def worth(i):
        weights, needed = np.vstack([chances[i] - chances, chances[i]]), np.append(cost[i] - cost, outside + cost[i])
        return chances[i] @ reward - least_pay(weights, needed, chances[i], cap, averse)

    return max(map(worth, range(len(cost))))


def stated(chances, reward, cost, outside, cap, averse, free, money, utils):
    chances, reward, cost = (torch.tensor(x) for x in (chances, reward * money, cost * utils))

    def pay(t, x):
        return t[0] if free else t[x]

    return cl.Problem(
        principal=lambda a, t, x: reward[x] - pay(t, x),
        agent=lambda a, t, x: utils * ((pay(t, x) / money).sqrt() if averse else pay(t, x) / money) - cost[a],
        noise=lambda a, t: Categorical(chances[a]),
        action=cl.Choices(len(cost)),
        contract=cl.Box(0.0, cap * money, shape=(1 if free else len(reward),)),
        reservation_utility=outside * utils,
        free_schedule=free,
    )


@pytest.mark.parametrize("block", [0, 1, *slow(*range(2, 10))])
def test_u1_matches_and_the_bound_is_never_below_it(block):
    for seed in range(50 * block, 50 * block + 50):
        rng = np.random.default_rng(seed)
        table, averse, free = random_table(rng), seed % 2 == 1, seed % 4 != 0 and seed % 16 != 1
        money, utils = 10.0 ** rng.integers(-6, 7, 2)
        right, solution = (
            by_hand(*table, averse),
            cl.solve(stated(*table, averse, free, money, utils), raise_on_failure=False),
        )
        assert solution.status == ("converged" if right > -inf else "infeasible"), seed
        if solution.converged:
            assert solution.certificate.evidence == "proof", seed
            assert solution.u1 / money == pytest.approx(right, rel=1e-7, abs=1e-7), seed
            assert solution.certificate.upper_bound >= solution.u1, seed
            assert solution.certificate.upper_bound / money >= right - 1e-9 * (1 + abs(right)), seed


def by_vertices(chances, reward, cost):
    """The best u1 under limited liability, from every vertex of each action's program, in exact fractions."""
    chances, reward, cost = (sympy.Matrix(x).applyfunc(sympy.Rational) for x in (chances, reward, cost))
    (actions, outcomes), worths = chances.shape, []
    for own in range(actions):
        others = [other for other in range(actions) if other != own]
        rows = sympy.Matrix.vstack(*(chances[own, :] - chances[x, :] for x in others), sympy.eye(outcomes))
        needed = sympy.Matrix([cost[own] - cost[x] for x in others] + [0] * outcomes)
        for tight in map(list, itertools.combinations(range(rows.rows), outcomes)):
            if rows[tight, :].det() and min(rows * (t := rows[tight, :].LUsolve(needed[tight, :])) - needed) >= 0:
                worths.append((chances[own, :] * (reward - t))[0])
    return float(max(worths))


@pytest.mark.parametrize("block", [0, *slow(1, 2, 3)])
def test_tiny_chances_against_exact_fractions(block):
    for seed in range(25 * block, 25 * block + 25):
        rng = np.random.default_rng(seed)
        chances = rng.random((3, 3)) * 10.0 ** -(rng.integers(7, 16, (3, 3)) * (rng.random((3, 3)) < 0.4))
        chances[:, 2] += 0.1
        chances, reward, cost = chances / chances.sum(1, keepdims=True), rng.uniform(0, 30, 3), rng.uniform(0, 3, 3)
        solution = cl.solve(stated(chances, reward, cost, -10.0, inf, False, True, 1.0, 1.0), raise_on_failure=False)
        assert (solution.status, solution.certificate.evidence) == ("converged", "proof"), seed
        assert solution.u1 == pytest.approx(by_vertices(chances, reward, cost), rel=1e-9), seed
