"""Random competitions whose agents' response has a formula, and a scan in NumPy for a principal who would deviate."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator

import contract_lab as cl

SCANNED_CONTRACTS = 40_000  # for each principal


class Rivals(NamedTuple):
    name: str
    problem: cl.Competition
    earnings: Callable[
        [np.ndarray], np.ndarray
    ]  # contracts [k, ...] -> [k, principals]; -inf where one may not offer it


def _cournot(price: float, costs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """[k, firms] outputs under marginal costs of costs [k, firms] + slopes * output, by bisection on their total."""
    low, high = np.zeros((len(costs), 1)), np.full((len(costs), 1), 10 * price)
    for _ in range(60):
        total = (low + high) / 2
        outputs = ((price - total - costs) / (1 + slopes)).clip(0)
        more = outputs.sum(1, keepdims=True) > total
        low, high = np.where(more, total, low), np.where(more, high, total)
    return outputs


def _managers(rng: Generator) -> Rivals:
    """Costs far apart shut a firm out, and a floor on the weight on cost then gives a limit price."""
    firms = int(rng.integers(2, 5))
    costs, slopes = rng.uniform(1, 5.5, firms), rng.uniform(0, 2, firms) * rng.integers(2)
    floors = rng.uniform(0, 1.2, firms) * rng.integers(2)

    def profit(a: Any, own: Any, weight: Any, lib: Any) -> Any:
        price = 10 - a.sum(-1)[..., None] + a - own
        return (price - weight * lib.asarray(costs) - lib.asarray(slopes) * own / 2) * own

    game = cl.Game(
        lambda a, t: profit(a, a, 1.0, torch),
        lambda a, t, own: profit(a, own, t, torch),
        cl.Box(0.0, 10.0, shape=(firms,)),
        cl.Box(floors, 2.0),
    )
    return Rivals(
        f"{firms} managers", cl.Competition(game), lambda t: profit(a := _cournot(10, t * costs, slopes), a, 1, np)
    )


def _subsidies(rng: Generator) -> Rivals:
    firms = int(rng.integers(2, 4))
    costs, budgets, funds = rng.uniform(3, 5, firms), rng.uniform(0.3, 4, firms), rng.uniform(1, 1.3)

    def profit(a: Any, t: Any, lib: Any) -> Any:
        return (10 - a.sum(-1)[..., None] - lib.asarray(costs) + t) * a

    def earnings(t: np.ndarray) -> np.ndarray:
        a = _cournot(10, costs - t, np.zeros(firms))
        return np.where(t * a <= budgets + 1e-9, profit(a, t, np) - funds * t * a, -np.inf)

    game = cl.Game(
        lambda a, t: profit(a, t, torch) - funds * t * a,
        lambda a, t: profit(a, t, torch),
        cl.Box(0.0, 10.0, shape=(firms,)),
        cl.Box(-3.0, 3.0, shape=(firms,)),
        constraints={"budget": lambda a, t: torch.asarray(budgets) - t * a},
    )
    return Rivals(f"{firms} governments", cl.Competition(game), earnings)


def _common_agency(rng: Generator) -> Rivals:
    """Two principals pay for two tasks, either of which the agent may drop."""
    values, costs, risk = rng.uniform(-0.5, 1.5, (2, 2)), rng.uniform(0.5, 2, 2), rng.uniform(0.05, 0.5)

    def earned(a: Any, t: Any, lib: Any) -> Any:
        return ((lib.asarray(values) - t) * a[..., None, :] - risk * t**2).sum(-1)

    problem = cl.Problem(
        lambda a, t: earned(a, t, torch),
        lambda a, t: t.sum(0) @ a - torch.asarray(costs) @ a**2 / 2,
        cl.Box(0.0, np.inf, shape=(2,)),
        cl.Box(-1.0, 2.0, shape=(2, 2)),
    )
    return Rivals("common agency", cl.Competition(problem), lambda t: earned((t.sum(1) / costs).clip(0), t, np))


def _leaders(rng: Generator) -> Rivals:
    """One leader's utility is convex at the follower's kink, so that there may be no equilibrium."""
    pulls, ideals = rng.uniform(0, 8, 2), rng.uniform(0.2, 0.8, 2)

    def earned(a: Any, t: Any, lib: Any) -> Any:
        return lib.asarray([-1, 1]) * (t / 2 + a) - lib.asarray(pulls) * (t - lib.asarray(ideals)) ** 2 / 2

    problem = cl.Problem(
        lambda a, t: earned(a, t, torch),
        lambda a, t: a[0] * (1 - t.sum()) - a[0] ** 2 / 2,
        cl.Box([0.0], [np.inf]),
        cl.Box(0.0, 1.0, shape=(2,)),
    )
    return Rivals(
        "two leaders", cl.Competition(problem), lambda t: earned((1 - t.sum(1, keepdims=True)).clip(0), t, np)
    )


def draw_competition(rng: Generator) -> Rivals:
    return (_managers, _subsidies, _common_agency, _leaders)[rng.integers(4)](rng)


def largest_temptation(rivals: Rivals, t: np.ndarray) -> float:
    """What the most tempted principal gains on a grid of her own contracts."""
    box, now, gains = rivals.problem.contract_box, rivals.earnings(t[None])[0], []
    for principal, own in enumerate(t):
        ends = zip(np.ravel(box.lower[principal]), np.ravel(box.upper[principal]), strict=True)
        grid = np.array(
            list(itertools.product(*(np.linspace(*x, round(SCANNED_CONTRACTS ** (1 / own.size))) for x in ends)))
        )
        contracts = np.repeat(t[None], len(grid), 0)
        contracts[:, principal] = grid.reshape(len(grid), *own.shape)
        gains.append(rivals.earnings(contracts)[:, principal].max() - now[principal])
    return float(max(gains))
