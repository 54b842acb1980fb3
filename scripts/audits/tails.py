"""Random models with many skewed or heavy-tailed shocks, which only a sample can solve.

In each, output is the effort a plus a weighted sum of shocks, the agent is paid t[0] + t[1] * output, and effort costs
a^2 / 2. The expectations have closed forms, so the optimum is the peak of a known function of the share t[1].
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import minimize_scalar
from scipy.special import gammaln
from torch import Tensor
from torch import distributions as D

import contract_lab as cl

SMALLEST_SIZE = 0.1  # of a number against which an error is relative; every box and every stake here is of order 1


class Law(NamedTuple):
    name: str
    make: Callable[[Tensor], D.Distribution]  # of a vector of ones, which gives it its entries
    mean: float
    variance: float
    cumulant: Callable[[np.ndarray], np.ndarray] | None = None  # log E exp(s x)
    radius: float = math.inf  # the |s| up to which that exists


class Tailed(NamedTuple):
    name: str
    problem: cl.Problem
    u1: float
    a: float
    t: list[float]


def _skewed(rng: Generator) -> Law:
    """A law with a moment generating function."""
    k, rate, p = rng.uniform(0.5, 4), rng.uniform(0.3, 2), rng.uniform(0.02, 0.2)
    laws = [
        Law("exponential", D.Exponential, 1, 1, lambda s: -np.log1p(-s), 1),
        Law(f"gamma({k:.2f})", lambda one: D.Gamma(k * one, 1.0), k, k, lambda s: -k * np.log1p(-s), 1),
        Law("laplace", lambda one: D.Laplace(0 * one, 1.0), 0, 2, lambda s: -np.log1p(-s * s), 1),
        Law("gumbel", lambda one: D.Gumbel(0 * one, 1.0), np.euler_gamma, np.pi**2 / 6, lambda s: gammaln(1 - s), 1),
        Law(f"poisson({rate:.2f})", lambda one: D.Poisson(rate * one), rate, rate, lambda s: rate * np.expm1(s)),
        Law(f"default({p:.2f})", lambda one: D.Bernoulli(p * one), p, p - p * p, lambda s: np.log1p(p * np.expm1(s))),
    ]
    return laws[rng.choice(len(laws), p=(0.25, 0.3, 0.12, 0.15, 0.1, 0.08))]


def _heavy(rng: Generator, moment: int) -> Law:
    """A law with no moment generating function. Its power tail, if it has one, allows little beyond `moment`."""
    s, index, k = rng.uniform(0.5, 2 / moment), moment * rng.uniform(1.4, 3), rng.uniform(0.5, 0.9)
    level, gamma = math.exp(s * s / 2), math.gamma(1 + 1 / k)
    student = index / (index - 2) if index > 2 else math.inf
    pareto = index / (index - 1)
    laws = [
        Law(f"lognormal({s:.2f})", lambda one: D.LogNormal(0 * one, s), level, level**4 - level**2),
        Law(f"student({index:.2f})", lambda one: D.StudentT(index * one), 0, student),
        Law(f"pareto({index:.2f})", lambda one: D.Pareto(one, index), pareto, student / (index - 1) ** 2),
        Law(f"weibull({k:.2f})", lambda one: D.Weibull(one, k), gamma, math.gamma(1 + 2 / k) - gamma**2),
    ]
    return laws[rng.integers(len(laws))]


def _loadings(rng: Generator, law: Law) -> np.ndarray:
    """Of 6 to 12 shocks that are losses, gains or both. Where their sum has a variance, it is from 0.09 to 0.64."""
    count = int(rng.integers(6, 13))
    signs = np.where(rng.random(count) < rng.choice([1, 1, 0.5, 0]), -1, 1)
    loadings = signs * rng.uniform(rng.choice([0.3, 1]), 1, count)
    return loadings * rng.uniform(0.3, 0.8) / math.sqrt(loadings @ loadings * law.variance)


def _risk_sharing(
    rng: Generator,
    name: str,
    law: Law,
    loadings: np.ndarray,
    utility: Callable[[Tensor, Tensor], Tensor],
    premium: Callable[[float], float],
) -> Tailed:
    """`utility` takes mean income and its risky part. It is 0 in expectation if the mean is `premium` of the share."""
    weights, count = torch.from_numpy(loadings), len(loadings)

    def risk(x: Tensor) -> Tensor:
        return weights @ (x - law.mean)

    problem = cl.Problem(
        lambda a, t, x: (1 - t[1]) * (a[0] + risk(x)) - t[0],
        lambda a, t, x: utility(t[0] + t[1] * a[0] - a[0] ** 2 / 2, t[1] * risk(x)),
        cl.Box([0], [2]),
        cl.Box([-2, 0], [2, 1]) if rng.random() < 0.7 else cl.Box([-math.inf, 0], [math.inf, 1]),
        noise=lambda a, t: law.make(torch.ones(count)),
        reservation_utility=0.0,
    )
    peak = minimize_scalar(lambda b: premium(b) - b + b * b / 2, bounds=(0, 1), options={"xatol": 1e-10})
    return Tailed(
        f"{name} of {count} {law.name}", problem, -peak.fun, peak.x, [premium(peak.x) - peak.x**2 / 2, peak.x]
    )


def _exponential_utility(rng: Generator) -> Tailed:
    law = _skewed(rng)
    loadings, cumulant = _loadings(rng, law), law.cumulant
    assert cumulant is not None
    aversion = min(rng.uniform(0.5, 3), 0.9 * law.radius / np.abs(loadings).max())  # so that every share has a value

    def premium(share: float) -> float:
        s = -aversion * share * loadings
        return float((cumulant(s) - s * law.mean).sum() / aversion)

    def utility(mean: Tensor, risk: Tensor) -> Tensor:
        return 1 - torch.exp(-aversion * (mean + risk))

    return _risk_sharing(rng, f"CARA({aversion:.2f})", law, loadings, utility, premium)


def _mean_and_variance(rng: Generator) -> Tailed:
    law, aversion = _heavy(rng, moment=2), rng.uniform(0.5, 3)
    loadings = _loadings(rng, law)
    cost = aversion / 2 * law.variance * float(loadings @ loadings)
    return _risk_sharing(
        rng, "variance", law, loadings, lambda mean, risk: mean + risk - aversion / 2 * risk**2, lambda b: cost * b * b
    )


def _piece_rate(name: str, law: Law, count: int, worth: Callable[[Tensor], Tensor]) -> Tailed:
    """Each unit of effort is worth `worth`, whose mean is 1, and is paid t[0]. Then a = t = 1/2, and u1 = 1/4."""
    problem = cl.Problem(
        lambda a, t, x: a[0] * (worth(x) - t[0]),
        lambda a, t, x: t[0] * a[0] - a[0] ** 2 / 2,
        cl.Box([0], [2]),
        cl.Box([0], [2]),
        noise=lambda a, t: law.make(torch.ones(count)),
    )
    return Tailed(f"{name} of {count} {law.name}", problem, 0.25, 0.5, [0.5])


def _mean(rng: Generator) -> Tailed:
    """The shocks may have no variance."""
    law, count = _heavy(rng, moment=1), int(rng.integers(6, 13))
    weights = torch.from_numpy(rng.dirichlet(np.full(count, 3.0)) * rng.choice([-1, 1]) / max(1, law.mean))
    return _piece_rate("mean", law, count, lambda x: 1 + weights @ (x - law.mean))


def _compounded(rng: Generator) -> Tailed:
    """A product of returns, whose tail comes from all the shocks at once."""
    law, count = _heavy(rng, moment=2), int(rng.integers(6, 13))
    scale = rng.uniform(0.2, 0.6) / math.sqrt(count * law.variance)
    return _piece_rate("product", law, count, lambda x: (1 + scale * (x - law.mean)).prod())


def draw_tailed_model(rng: Generator) -> Tailed:
    families = (_exponential_utility, _mean_and_variance, _mean, _compounded)
    return families[rng.choice(len(families), p=(0.45, 0.25, 0.18, 0.12))](rng)


def relative_error(known: Tailed, solution: cl.Solution) -> float:
    """The largest, among u1, the action and the contract."""
    pairs = ((solution.u1, known.u1), (solution.a.numpy(), known.a), (solution.t.numpy(), np.array(known.t)))
    return max(float(np.abs(found - right).max() / max(np.abs(right).max(), SMALLEST_SIZE)) for found, right in pairs)
