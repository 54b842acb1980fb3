"""Random noise with a payoff whose expectation is known in closed form.

The payoff less that expectation is added to a utility. It changes no optimum unless the integration is wrong.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor
from torch import distributions as D
from torch.special import ndtr

import contract_lab as cl

Function = Callable[[Any], Any]


class Shock(NamedTuple):
    """Each function but `payoff` takes the law's level, which lies between 0.5 and 1.5 and moves with the action."""

    name: str
    law: Function
    payoff: Function
    mean: Function


def _density(z: Tensor) -> Tensor:
    return torch.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _pick(rng: Generator, name: str, law: Function, payoffs: dict[str, tuple[Function, Function]]) -> Shock:
    kind = str(rng.choice(list(payoffs)))
    return Shock(f"{name}/{kind}", law, *payoffs[kind])


def _of_a_normal(s: float, k: float) -> dict[str, tuple[Function, Function]]:
    def call(m: Tensor) -> Tensor:
        return (m - k) * ndtr((m - k) / s) + s * _density((m - k) / s)

    return {
        "call": (lambda x: torch.relu(x - k), call),
        "abs": (lambda x: (x - k).abs(), lambda m: 2 * call(m) - (m - k)),
        "step": (lambda x: 1.0 * (x > k), lambda m: ndtr((m - k) / s)),
        "step in exp": (lambda x: 1.0 * (x.exp() >= math.exp(k)), lambda m: ndtr((m - k) / s)),
        "cara": (lambda x: torch.exp(-x), lambda m: torch.exp(-m + s * s / 2)),
    }


def _location(rng: Generator) -> Shock:
    s, k, df = rng.uniform(0.3, 1.5), rng.uniform(0.6, 1.4), rng.uniform(4, 9)
    logistic = {
        "call": (lambda x: (x - k).clamp(min=0), lambda m: s * torch.log1p(torch.exp((m - k) / s))),
        "step": (lambda x: torch.where(x < k, 0.0, 1.0), lambda m: torch.sigmoid((m - k) / s)),
    }
    uniform = {
        "call": (lambda x: torch.relu(x - k), lambda m: (m + 1 - k) ** 2 / 4),
        "step": (lambda x: 1.0 * (x >= k), lambda m: (m + 1 - k) / 2),
    }
    options = [
        ("normal", lambda m: D.Normal(m, s), _of_a_normal(s, k)),
        ("logistic", lambda m: cl.Logistic(m, s), logistic),
        ("uniform", lambda m: D.Uniform(m - 1, m + 1), uniform),
        ("laplace", lambda m: D.Laplace(m, s), {"square": (torch.square, lambda m: m * m + 2 * s * s)}),
        ("student", lambda m: D.StudentT(df, m, s), {"mean": (lambda x: x, lambda m: m)}),
        ("gumbel", lambda m: D.Gumbel(m, s), {"mean": (lambda x: x, lambda m: m + 0.5772156649015329 * s)}),
    ]
    return _pick(rng, *options[rng.integers(len(options))])


def _positive(rng: Generator) -> Shock:
    s, k, shape = rng.uniform(0.2, 0.9), rng.uniform(0.6, 1.4), rng.uniform(0.4, 6)
    lognormal = {
        "call": (
            lambda x: torch.relu(x - k),
            lambda m: m * math.exp(s * s / 2) * ndtr((m / k).log() / s + s) - k * ndtr((m / k).log() / s),
        ),
        "root": (torch.sqrt, lambda m: m.sqrt() * math.exp(s * s / 8)),
    }
    exponential = {
        "debt": (lambda x: x.clamp(max=k), lambda m: m * (1 - torch.exp(-k / m))),
        "step": (lambda x: 1.0 * (x > k), lambda m: torch.exp(-k / m)),
    }
    gamma = {"cara": (lambda x: torch.exp(-x), lambda m: (1 + m / shape) ** -shape)}
    weibull = {"mean": (lambda x: x, lambda m: m * math.gamma(1 + 1 / (1 + shape)))}
    options = [
        ("lognormal", lambda m: D.LogNormal(m.log(), s), lognormal),
        ("exponential", lambda m: D.Exponential(1 / m), exponential),
        ("gamma", lambda m: D.Gamma(shape, shape / m), gamma),
        ("weibull", lambda m: D.Weibull(m, 1 + shape), weibull),
        ("beta", lambda m: D.Beta(m, shape), {"mean": (lambda x: x, lambda m: m / (m + shape))}),
    ]
    return _pick(rng, *options[rng.integers(len(options))])


def _count(rng: Generator) -> Shock:
    rate, trials, shape = float(rng.choice([2.0, 20.0, 100.0])), int(rng.integers(2, 40)), rng.uniform(0.5, 3)
    poisson = {
        "even": (lambda x: 1.0 * (x % 2 == 0), lambda m: (1 + torch.exp(-2 * rate * m)) / 2),
        "cara": (lambda x: torch.exp(-x / rate), lambda m: torch.exp(rate * m * math.expm1(-1 / rate))),
    }
    mean = {"mean": (lambda x: x, lambda m: m)}
    options = [
        ("poisson", lambda m: D.Poisson(rate * m), poisson),
        ("binomial", lambda m: D.Binomial(trials, m / 2), {"mean": (lambda x: x / trials, lambda m: m / 2)}),
        ("bernoulli", lambda m: D.Bernoulli(m / 2), {"times 2": (lambda x: 2 * x, lambda m: m)}),
        ("geometric", lambda m: D.Geometric(1 / (1 + m)), mean),
        ("negative binomial", lambda m: D.NegativeBinomial(shape, probs=m / (m + shape)), mean),
    ]
    return _pick(rng, *options[rng.integers(len(options))])


def _disaster(rng: Generator) -> Shock:
    chance = 10 ** rng.uniform(-5, -1)

    def law(m: Tensor) -> D.Distribution:
        parts = D.Normal(torch.stack([m, -m * 0.3 / chance]), 1.0)
        return D.MixtureSameFamily(D.Categorical(torch.tensor([1 - chance, chance])), parts)

    return Shock("disaster/mean", law, lambda x: x, lambda m: m * (0.7 - chance))


def _normals(rng: Generator) -> Shock:
    """Two to four correlated shocks, of which the payoff sees one combination."""
    count, k = int(rng.choice([2, 2, 2, 3, 4])), rng.uniform(0.6, 1.4)
    weights = torch.from_numpy(rng.uniform(0.3, 1, count) * rng.choice([-1, 1], count))
    factor = torch.from_numpy(rng.normal(0, 0.25, (count, count))).tril(-1) + 0.7 * torch.eye(
        count, dtype=torch.float64
    )
    centre = weights / (weights @ weights)
    one = _pick(rng, f"{count} normals", lambda m: None, _of_a_normal(float((weights @ factor).norm()), k))
    return one._replace(
        law=lambda m: D.MultivariateNormal(m * centre, scale_tril=factor), payoff=lambda x: one.payoff(weights @ x)
    )


def _pair(rng: Generator) -> Shock:
    """Two independent shocks of different families."""
    first, second = _location(rng), _positive(rng)
    return Shock(
        f"{first.name} and {second.name}",
        lambda m: (first.law(m), second.law(m)),
        lambda x: first.payoff(x[0]) * second.payoff(x[1]),
        lambda m: first.mean(m) * second.mean(m),
    )


def draw_shock(rng: Generator) -> Shock:
    kinds = (_location, _positive, _count, _disaster, _normals, _pair)
    return kinds[rng.choice(len(kinds), p=(0.3, 0.28, 0.24, 0.05, 0.09, 0.04))](rng)
