"""A continuous distribution as a smooth image of a standard variable z, over which it can be integrated."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.core.errors import InputError
from contract_lab.noise.laws import Logistic

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Standard:
    """The law of z. Nodes are even in y, where z = stretch sinh(y): dense in the middle and sparse in the tails."""

    density: Map  # up to a constant factor, since every expectation is divided by the total weight
    lower: Any  # the mass beyond these is about 1e-15
    upper: Any
    stretch: float
    quantile: Map | None = None  # only for a law with no parameters
    kinks: tuple[float, ...] = ()
    effort: float = 1.0  # nodes needed, relative to the normal


@dataclass(frozen=True)
class Family:
    standard: Standard
    outcome: Map  # x(z)
    standardise: Map  # z(x)


def _laplace_quantile(u: Tensor) -> Tensor:
    return torch.where(u < 0.5, torch.log(2 * u), -torch.log(2 - 2 * u))


NORMAL = Standard(lambda z: torch.exp(-0.5 * z * z), -9.0, 9.0, 5.0, torch.special.ndtri)
LOGISTIC = Standard(lambda z: torch.sigmoid(z) * torch.sigmoid(-z), -34.0, 34.0, 8.0, torch.logit)
LAPLACE = Standard(lambda z: torch.exp(-z.abs()), -34.0, 34.0, 3.0, _laplace_quantile, kinks=(0.0,), effort=1.25)
# z is the log of a unit exponential, which turns the edge at x = 0 into a smooth tail.
LOG_EXPONENTIAL = Standard(
    lambda z: torch.exp(z - z.exp()), -34.0, 3.6, 1.5, lambda u: torch.log(-torch.log1p(-u)), effort=1.5
)
_LOCATION_SCALE: dict[type, Standard] = {D.Normal: NORMAL, Logistic: LOGISTIC, D.Laplace: LAPLACE}


def family_of(law: Any) -> Family:
    """The family of a continuous distribution whose entries are independent."""
    if type(law) in _LOCATION_SCALE:
        return _affine(_LOCATION_SCALE[type(law)], law.loc, law.scale)
    if isinstance(law, D.Exponential):
        return Family(LOG_EXPONENTIAL, lambda z: z.exp() / law.rate, lambda x: _log(x * law.rate))
    if isinstance(law, D.StudentT | D.Cauchy):
        df = law.df if isinstance(law, D.StudentT) else 1.0
        standard = Standard(lambda z: torch.exp(-(df + 1) / 2 * torch.log1p(z * z / df)), -1e7, 1e7, 1.0, effort=3.0)
        return _affine(standard, law.loc, law.scale)
    if isinstance(law, D.Gamma):
        return _gamma(law.concentration, law.rate)
    if isinstance(law, D.LogNormal):
        base = family_of(law.base_dist)
        return Family(base.standard, lambda z: base.outcome(z).exp(), lambda x: base.standardise(_log(x)))
    try:
        law.icdf(torch.full(law.batch_shape, 0.5))
    except NotImplementedError:
        return _by_density(law)
    edge = 1e-15  # keeps the quantile finite once sigmoid rounds to 1
    return Family(
        replace(LOGISTIC, effort=1.5),
        lambda z: law.icdf(torch.sigmoid(z).clamp(edge, 1 - edge)),
        lambda x: torch.logit(law.cdf(_into_support(law, x)).clamp(edge, 1 - edge)),
    )


def _affine(standard: Standard, loc: Tensor, scale: Tensor) -> Family:
    return Family(standard, lambda z: loc + scale * z, lambda x: (x - loc) / scale)


def _gamma(shape: Tensor, rate: Tensor) -> Family:
    """x = mean exp(z / sqrt(shape)), so z tends to a standard normal as the shape grows."""
    root, mean = shape.sqrt(), shape / rate
    standard = Standard(
        lambda z: torch.exp(root * z + shape * (1 - torch.exp(z / root))),
        -8 - 30 / root,
        root * torch.log(1 + 9 / root + 36 / shape),
        1.5,
        effort=1.5,
    )
    return Family(standard, lambda z: mean * torch.exp(z / root), lambda x: root * _log(x / mean))


def _by_density(law: Any) -> Family:
    """Any law with a density and two moments: map its support onto the line, then centre and scale."""
    try:
        onto = D.biject_to(getattr(law.support, "base_constraint", law.support))
        centre = onto.inv(law.mean)
        spread = law.stddev / onto.log_abs_det_jacobian(centre, law.mean).exp()
    except NotImplementedError:
        cure = "this distribution needs icdf(), or log_prob() with a mean, a variance and an interval as support."
        raise InputError("noise", type(law).__name__, cure) from None

    def density(z: Tensor) -> Tensor:
        free = centre + spread * z
        return torch.exp(law.log_prob(onto(free)) + onto.log_abs_det_jacobian(free, onto(free)))

    return Family(
        Standard(density, -40.0, 40.0, 2.0, effort=2.0),
        lambda z: onto(centre + spread * z),
        lambda x: (onto.inv(_into_support(law, x)) - centre) / spread,
    )


def _into_support(law: Any, x: Tensor) -> Tensor:
    x = torch.maximum(x, torch.as_tensor(getattr(law.support, "lower_bound", -math.inf)) + 1e-300)
    return torch.minimum(x, torch.as_tensor(getattr(law.support, "upper_bound", math.inf)))


def _log(x: Tensor) -> Tensor:
    return torch.log(x.clamp_min(1e-100))
