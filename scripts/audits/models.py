"""Random models of one agent, each with an optimum that is known in closed form."""

from __future__ import annotations

import dataclasses
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import brentq
from torch import Tensor
from torch import distributions as D

import contract_lab as cl
from audits.shocks import draw_shock


class Known(NamedTuple):
    name: str
    problem: cl.Problem
    u1: float
    a: Any
    stakes: float  # the size against which an error in u1 is measured


def _tasks(rng: Generator) -> Known:
    """Task i is worth v and costs f a + c a^2 / 2. Efforts may rest on either bound, and pay on a budget."""
    count = int(rng.choice([1, 2, 3, 5, 8, 15, 40, 200], p=(0.27, 0.25, 0.2, 0.1, 0.06, 0.05, 0.04, 0.03)))
    v, f, c = rng.uniform(0.3, 2, count), rng.uniform(0, 1, count), rng.uniform(0.5, 2, count)
    v[0], cap = f[0] + rng.uniform(0.3, 1), float(rng.choice([inf, rng.uniform(0.1, 0.5)]))
    worth, fixed, slope = map(torch.from_numpy, (v, f, c))

    def efforts(price: float) -> np.ndarray:
        return np.clip((v / (1 + price) - f) / (2 * c), 0, cap)

    def pay(price: float) -> float:
        return float((f + c * efforts(price)) @ efforts(price))

    budget = pay(0) * rng.uniform(0.3, 0.9) if rng.random() < 0.3 else None
    price = 0.0 if budget is None else brentq(lambda x: pay(x) - budget, 0, 1e6, xtol=1e-14)
    problem = cl.Problem(
        lambda a, t: (worth - t) @ a,
        lambda a, t: (t - fixed) @ a - slope @ a**2 / 2,
        cl.Box(0, cap, shape=(count,)),
        cl.Box(0, 3, shape=(count,)),
        constraints={} if budget is None else {"budget": lambda a, t: budget - t @ a},
    )
    u1 = float(v @ efforts(price)) - pay(price)
    return Known(f"{count} tasks{' on a budget' * (budget is not None)}", problem, u1, efforts(price), u1)


def _power_cost(rng: Generator) -> Known:
    """A share of one task whose cost is a^p. A second task is never done, and may be what participation rests on."""
    power, v, idle = rng.uniform(1.3, 3.5), rng.uniform(0.5, 3), bool(rng.integers(2))
    outside = rng.uniform(0, 0.5) if rng.random() < 0.4 else None
    problem = cl.Problem(
        lambda a, t: (v - t[0]) * a[0] - t[1:].sum(),
        lambda a, t: t[1:].sum() + t[0] * a[0] - 0.2 * a[1:].sum() - (a**power).sum() / power,
        cl.Box(0, inf, shape=(1 + idle,)),
        cl.Box([0], [v]) if outside is None else cl.Box([0, -inf], [2 * v, inf]),
        reservation_utility=outside,
    )
    a = (v / power if outside is None else v) ** (1 / (power - 1))
    u1 = v * a - a**power if outside is None else v * a - a**power / power - outside
    return Known(f"a power cost{' with a salary' * (outside is not None)}", problem, u1, [a, 0][: 1 + idle], v * a)


def _two_peaks(rng: Generator) -> Known:
    """Mirrlees's counterexample, moved and stretched: the optimum leaves the agent tied with a distant action."""
    steep, centre, width = rng.uniform(1, 4), rng.normal(), rng.uniform(0.5, 2)

    def agent(a: Tensor, t: Tensor) -> Tensor:
        y = (a[0] - centre) / width
        return t[0] * torch.exp(-steep * (y + 1) ** 2) + torch.exp(-steep * (y - 1) ** 2)

    action = cl.Box([centre - 3 * width], [centre + 3 * width])
    problem = cl.Problem(
        lambda a, t: -((t[0] - 2) ** 2) - ((a[0] - centre) / width - 1) ** 2, agent, action, cl.Box([0], [4])
    )
    y = brentq(lambda y: (1 - y) * np.exp(4 * steep * y) - (1 + y), 0.3, 1, xtol=1e-15)
    return Known("two peaks", problem, -1 - (y - 1) ** 2, centre + width * y, 1.0)


def _indifference(rng: Generator) -> Known:
    """Under zero pay the agent does as asked; any pay sends it elsewhere."""
    liked, wave = rng.uniform(0.6, 0.95), rng.uniform(4, 9)
    problem = cl.Problem(
        lambda a, t: torch.exp(-30 * (a[0] - liked) ** 2) - t.sum(),
        lambda a, t: t.sum() * torch.sin(wave * a[0]) * (1 - a[0]),
        cl.Box([0], [1]),
        cl.Box(0, 1, shape=(int(rng.integers(1, 3)),)),
    )
    return Known("indifference", problem, 1.0, liked, 1.0)


def _cara(rng: Generator) -> Known:
    """Linear pay on correlated normal signals, with the CARA expectation itself."""
    count, risk = int(rng.choice([1, 2, 3, 6], p=(0.45, 0.35, 0.15, 0.05))), rng.uniform(0.2, 1.5)
    v, factor = rng.uniform(0.5, 1.5, count), np.tril(rng.normal(0, 0.2, (count, count)), -1) + 0.7 * np.eye(count)
    worth, root = torch.from_numpy(v), torch.from_numpy(factor)
    problem = cl.Problem(
        lambda a, t, x: worth @ x - t[0] - t[1:] @ x,
        lambda a, t, x: -torch.exp(-risk * (t[0] + t[1:] @ x - a @ a / 2)),
        cl.Box(-inf, inf, shape=(count,)),
        cl.Box(-inf, inf, shape=(count + 1,)),
        noise=lambda a, t: D.MultivariateNormal(a, scale_tril=root),
        reservation_utility=-1.0,
    )
    a = np.linalg.solve(np.eye(count) + risk * factor @ factor.T, v)
    return Known(f"CARA with {count} shocks", problem, float(v @ a / 2), a, float(v @ a))


def _root_wage(rng: Generator) -> Known:
    """Failure pays the floor, where a root's slope is infinite; success pays w, and w^p = 2 c a."""
    power, prize, wealth = rng.uniform(0.25, 0.9), rng.uniform(2, 6), float(rng.choice([0, rng.uniform(0.5, 3)]))
    w, cost = prize * power / (1 + power), rng.uniform(1.5, 4)
    problem = cl.Problem(
        lambda a, t, x: prize * x - t[x.long()],
        lambda a, t, x: (wealth + t[x.long()]) ** power - cost * a[0] ** 2,
        cl.Box([0], [1]),
        cl.Box(-wealth, 10, shape=(2,)),
        noise=lambda a, t: D.Bernoulli(a[0]),
    )
    a = w**power / (2 * cost)
    return Known("a root of the wage", problem, a * (prize - w) + wealth, a, a * prize)


def _with_a_shock(rng: Generator, known: Known) -> Known:
    shock, problem, weights = draw_shock(rng), known.problem, rng.uniform(0.2, 1, 2)

    def level(a: Tensor) -> Tensor:
        return 1 + 0.5 * torch.tanh(a[0] - 0.3)

    def shaken(function: Any, weight: float) -> Any:
        return lambda a, t, x: function(a, t) + weight * t[0] * (shock.payoff(x) - shock.mean(level(a)))

    principal, agent = shaken(problem.principal, weights[0]), shaken(problem.agent, weights[1])
    noisy = dataclasses.replace(problem, principal=principal, agent=agent, noise=lambda a, t: shock.law(level(a)))
    return known._replace(name=f"{known.name}; {shock.name}", problem=noisy)


def _in_other_units(rng: Generator, known: Known) -> Known:
    problem, (first, second) = known.problem, 10.0 ** rng.integers(-6, 7, 2)
    outside = problem.reservation_utility

    def scaled(function: Any, factor: float) -> Any:
        if problem.noise is None:
            return lambda a, t: factor * function(a, t)
        return lambda a, t, x: factor * function(a, t, x)

    problem = dataclasses.replace(
        problem,
        principal=scaled(problem.principal, first),
        agent=scaled(problem.agent, second),
        reservation_utility=None if outside is None else second * outside,
    )
    return Known(
        f"{known.name}; units {first:g} and {second:g}", problem, first * known.u1, known.a, first * known.stakes
    )


def draw_model(rng: Generator) -> Known:
    families = (_tasks, _power_cost, _two_peaks, _indifference, _cara, _root_wage)
    known = families[rng.choice(len(families), p=(0.42, 0.22, 0.12, 0.05, 0.09, 0.1))](rng)
    if known.problem.noise is None and rng.random() < (0.75 if known.problem.action_box.size <= 3 else 0.15):
        known = _with_a_shock(rng, known)
    return _in_other_units(rng, known) if rng.random() < 0.3 else known
