"""The masses of counts, in forms that keep their derivatives where a rate or a probability is 0."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.noise.laws import ends_of, states, support_of

LEAST_LOGGED = 1e-100  # keeps a logarithm finite, and its second derivative too
LEAST_LOG_MASS = -200.0  # the log of a mass
Powers = list[tuple[Tensor, Tensor]]  # (base, whole exponent)


def _factored(law: Any, x: Tensor) -> tuple[Powers, Tensor] | None:
    """The mass as a product of powers and the exponential of the rest. Torch clamps, which loses derivatives."""
    if type(law) is D.Poisson:
        return [(law.rate, x)], -law.rate - torch.lgamma(x + 1)
    if type(law) is D.Binomial:
        n, p = law.total_count, law.probs
        return [(p, x), (1 - p, n - x)], torch.lgamma(n + 1) - torch.lgamma(x + 1) - torch.lgamma(n - x + 1)
    if type(law) is D.Geometric:
        return [(1 - law.probs, x)], torch.log(law.probs)
    if type(law) is D.NegativeBinomial:
        r, p = law.total_count, law.probs
        return [(p, x)], r * torch.log1p(-p) + torch.lgamma(r + x) - torch.lgamma(r) - torch.lgamma(x + 1)
    return None


def log_density(law: Any, x: Tensor) -> Tensor:
    factored = _factored(law, x)
    if factored is None:
        return law.log_prob(x)
    return sum((exponent * torch.log(base + LEAST_LOGGED) for base, exponent in factored[0]), factored[1])


def mass(law: Any, x: Tensor) -> Tensor:
    factored = _factored(law, x)
    if factored is None:
        return law.log_prob(x).exp()
    leading, logarithm = split_powers(factored[0])
    return leading * quick_exp(logarithm + factored[1])


def quick_exp(x: Tensor) -> Tensor:
    """0 for a mass too small to matter, whose products would be subnormal numbers and so slow."""
    return torch.where(x < LEAST_LOG_MASS, 0.0, torch.exp(x.clamp_min(LEAST_LOG_MASS)))


def split_powers(powers: Powers) -> tuple[Any, Any]:
    """Their product as a polynomial and a logarithm. The first two factors of each carry its curvature at 0."""
    leading: Any = 1.0
    logarithm: Any = 0.0
    for base, exponent in powers:
        leading = leading * torch.where(exponent >= 2, base * base, torch.where(exponent >= 1, base, 1.0))
        logarithm = logarithm + (exponent - 2).clamp_min(0) * torch.log(base + LEAST_LOGGED)
    return leading, logarithm


def window(law: Any, reach: Tensor | float, unknown: Tensor | float) -> tuple[Tensor, Tensor]:
    """The first and last count that matter; at a `reach` of 1 about 1e-14 of the mass lies outside.

    A law that states no moments gets `unknown` counts, from its least or around 0.
    """
    least, most = ends_of(support_of(law))
    if states(law, "mean") and states(law, "variance"):
        mean, variance = law.mean.detach(), law.variance.detach().clamp_min(0)
        body = reach * (8 * variance.sqrt() + 10)
        # Variance beyond a Poisson's comes with a geometric tail, whose scale is about variance / mean.
        tail = reach * 28 * (variance / (mean.abs() + LEAST_LOGGED) - 1).clamp_min(0) if least is not None else 0.0
        first, last = (mean - body).floor(), (mean + body + tail).ceil()
    else:
        first = torch.zeros(law.batch_shape) + (-(unknown // 2) if least is None else least)
        last = first + unknown - 1
    if least is not None:
        first = torch.maximum(first, least + torch.zeros(()))
    return first, last if most is None else torch.minimum(last, most + torch.zeros(()))


def listed_masses(law: Any) -> tuple[Tensor, Tensor]:
    """Outcomes [K, *event shape] and masses [K, *batch shape] of a law with few outcomes."""
    support = law.enumerate_support(expand=False).to(torch.float64)
    if isinstance(law, D.Bernoulli):  # no logarithm, so probabilities of 0 and 1 keep their derivatives
        masses = support * law.probs + (1 - support) * (1 - law.probs)
    elif isinstance(law, D.Categorical | D.OneHotCategorical):
        masses = law.probs.movedim(-1, 0)
    else:
        masses = mass(law, support)
    return support.reshape(len(support), *law.event_shape), masses
