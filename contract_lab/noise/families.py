"""A continuous distribution as a smooth image of a standard variable z, over which it can be integrated."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.core.errors import InputError
from contract_lab.noise.laws import Logistic, ends_of, entry_of, states, support_of

Map = Callable[[Tensor], Tensor]
QUANTILE_EDGE = 1e-15  # keeps a quantile finite once its argument rounds to 1


@dataclass(frozen=True)
class Standard:
    """The law of z. Nodes are even in y, where z = stretch sinh(y): dense in the middle and sparse in the tails."""

    density: Map  # up to the factor `total`, which cancels when an expectation is divided by the total weight
    lower: Any  # the mass beyond these is about 1e-15
    upper: Any
    stretch: float
    quantile: Map | None = None  # only for a law with no parameters
    kinks: tuple[float, ...] = ()
    effort: float = 1.0  # nodes needed, relative to the normal
    total: Callable[[], Any] = lambda: 1.0  # the integral of `density`
    near: tuple[Any, Any] | None = None  # the mass beyond these is about 1e-5
    hard: bool = False  # whether the support ends at `lower` and `upper`
    widening: float = 1.0  # how much faster than usual finer rules reach out, for tails of unknown weight

    def even(self, z: Any) -> Tensor:
        """y at z."""
        return torch.asinh(torch.as_tensor(z) / self.stretch)

    def spaced(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """z at y, and the density of y."""
        growth = torch.exp(y)  # one exponential gives both sinh and cosh
        z = 0.5 * self.stretch * (growth - 1 / growth)
        return z, 0.5 * self.stretch * (growth + 1 / growth) * self.density(z)


@dataclass(frozen=True)
class Family:
    standard: Standard
    outcome: Map  # x(z)
    standardise: Map  # z(x)
    invertible: bool = True  # False where the law does not state enough for `standardise`

    def entry(self, shape: torch.Size, index: int) -> Family:
        """The family of one entry."""
        if not shape:
            return self
        whole = self.standard

        def pick(value: Any) -> Any:
            return entry_of(value, shape, index)

        def single(function: Map) -> Map:
            def mapped(value: Tensor) -> Tensor:
                spread = value.reshape(*value.shape, *[1] * len(shape)).expand(*value.shape, *shape)
                return function(spread).reshape(*value.shape, -1)[..., index]

            return mapped

        standard = whole
        if whole.quantile is None:
            near = whole.near and (pick(whole.near[0]), pick(whole.near[1]))
            standard = replace(whole, density=single(whole.density), total=lambda: pick(whole.total()), near=near)
            standard = replace(standard, lower=pick(whole.lower), upper=pick(whole.upper))
        return Family(standard, single(self.outcome), single(self.standardise), self.invertible)


class StatesFamily(abc.ABC):
    """A law that knows its own family."""

    @abc.abstractmethod
    def family(self) -> Family: ...


def _laplace_quantile(u: Tensor) -> Tensor:
    return torch.where(u < 0.5, torch.log(2 * u), -torch.log(2 - 2 * u))


NORMAL = Standard(
    lambda z: torch.exp(-0.5 * z * z),
    *(-9.0, 9.0, 5.0, torch.special.ndtri),
    total=lambda: math.sqrt(2 * math.pi),
    near=(-4.3, 4.3),
)
LOGISTIC = Standard(lambda z: torch.sigmoid(z) * torch.sigmoid(-z), -34.0, 34.0, 8.0, torch.logit, near=(-10.0, 10.0))
LAPLACE = Standard(
    lambda z: torch.exp(-z.abs()),
    *(-34.0, 34.0, 3.0, _laplace_quantile),
    kinks=(0.0,),
    effort=1.25,
    total=lambda: 2.0,
    near=(-10.0, 10.0),
)
# z is the log of a unit exponential, which turns the edge at x = 0 into a smooth tail.
LOG_EXPONENTIAL = Standard(
    lambda z: torch.exp(z - z.exp()),
    *(-34.0, 3.6, 1.5, lambda u: torch.log(-torch.log1p(-u))),
    effort=1.5,
    near=(-9.0, 2.45),
)
FLAT = Standard(torch.ones_like, -1.0, 1.0, 8.0, lambda u: 2 * u - 1, effort=0.5, total=lambda: 2.0, hard=True)
_LOCATION_SCALE: dict[type, Standard] = {D.Normal: NORMAL, Logistic: LOGISTIC, D.Laplace: LAPLACE}


def family_of(law: Any) -> Family:
    """The family of a continuous distribution whose entries are independent."""
    if isinstance(law, StatesFamily):
        return law.family()
    if type(law) in _LOCATION_SCALE:
        return _affine(_LOCATION_SCALE[type(law)], law.loc, law.scale)
    if isinstance(law, D.Exponential):
        return Family(LOG_EXPONENTIAL, lambda z: z.exp() / law.rate, lambda x: _log(x * law.rate))
    if isinstance(law, D.StudentT | D.Cauchy):
        return _affine(_student(law.df if isinstance(law, D.StudentT) else torch.ones(())), law.loc, law.scale)
    if isinstance(law, D.Gamma):
        return _gamma(law.concentration, law.rate)
    if isinstance(law, D.Beta):
        return _beta(law.concentration1, law.concentration0)
    if is_monotone_image(law):
        return _transformed(family_of(law.base_dist), law.transforms)
    return _by_quantile(law) if has_quantile(law) else _by_density(law)


def sampled_family(law: Any) -> Family:
    """The same, except that a transformed law is drawn through its own quantile if it has one."""
    if is_monotone_image(law) and not isinstance(law, D.LogNormal) and has_quantile(law):
        return replace(_by_quantile(law), invertible=False)  # under a falling transform, cdf does not undo icdf
    return family_of(law)


def compact_family(law: Any) -> Family:
    """The same, with a uniform law left as it is: that takes fewer nodes, but is slower to resolve a singular end."""
    if type(law) is D.Uniform:
        return _affine(FLAT, (law.low + law.high) / 2, (law.high - law.low) / 2)
    return family_of(law)


def is_monotone_image(law: Any) -> bool:
    """Whether the law is a one-to-one transform, entry by entry, of another."""
    return isinstance(law, D.TransformedDistribution) and all(
        transform.bijective and not transform.domain.event_dim for transform in law.transforms
    )


def has_quantile(law: Any) -> bool:
    if isinstance(law, D.TransformedDistribution):
        return has_quantile(law.base_dist)
    return states(law, "icdf")


def _affine(standard: Standard, loc: Tensor, scale: Tensor) -> Family:
    return Family(standard, lambda z: loc + scale * z, lambda x: (x - loc) / scale)


def _student(df: Tensor) -> Standard:
    reach, near = (torch.exp(depth / df.detach().clamp_min(0.5)) for depth in (37.0, 9.0))
    return Standard(
        lambda z: torch.exp(-(df + 1) / 2 * torch.log1p(z * z / df)),
        *(-reach.clamp_min(1e7), reach.clamp_min(1e7), 1.0),
        effort=3.0,
        total=lambda: (math.pi * df).sqrt() * torch.exp(torch.lgamma(df / 2) - torch.lgamma((df + 1) / 2)),
        near=(-3 - 2 * near, 3 + 2 * near),
    )


def _gamma(shape: Tensor, rate: Tensor) -> Family:
    """x = mean exp(z / sqrt(shape)), so z tends to a standard normal as the shape grows."""
    root, mean = shape.sqrt(), shape / rate
    standard = Standard(
        lambda z: torch.exp(root * z + shape * (1 - torch.exp(z / root))),
        -8 - 30 / root,
        root * torch.log(1 + 9 / root + 36 / shape),
        1.5,
        effort=1.5,
        total=lambda: root * torch.exp(torch.lgamma(shape) + shape * (1 - shape.log())),
        near=(-3.5 - 7 / root, root * torch.log(1 + 4 / root + 8 / shape)),
    )
    return Family(standard, lambda z: mean * torch.exp(z / root), lambda x: root * _log(x / mean))


def _beta(ones: Tensor, zeros: Tensor) -> Family:
    """The density is worked out from the logit of x, which keeps its digits where x rounds to 0 or 1."""
    centre, spread = torch.log(ones / zeros), (1 / (ones + 1) + 1 / (zeros + 1)).sqrt()

    def log_height(logit: Tensor) -> Tensor:
        return ones * torch.nn.functional.logsigmoid(logit) + zeros * torch.nn.functional.logsigmoid(-logit)

    def ends(normal: float, depth: float) -> tuple[Tensor, Tensor]:
        return -normal - depth / (ones * spread), normal + depth / (zeros * spread)

    peak = log_height(centre)
    standard = Standard(
        lambda z: torch.exp(log_height(centre + spread * z) - peak),
        *(*ends(9, 34), 1.5),
        effort=1.5,
        total=lambda: torch.exp(ones.lgamma() + zeros.lgamma() - (ones + zeros).lgamma() - peak) / spread,
        near=ends(3.5, 8),
    )
    return Family(
        standard,
        lambda z: torch.sigmoid(centre + spread * z).clamp(1e-100, 1 - 2.0**-53),
        lambda x: (_log(x) - _log(1 - x) - centre) / spread + torch.where(x <= 0, -1e12, torch.where(x >= 1, 1e12, 0)),
    )


def _transformed(base: Family, transforms: list[Any]) -> Family:
    def outcome(z: Tensor) -> Tensor:
        x = base.outcome(z)
        for transform in transforms:
            x = transform(x)
        return x

    def standardise(x: Tensor) -> Tensor:
        for transform in reversed(transforms):
            x = transform.inv(_inside(transform.codomain, x))
        return base.standardise(x)

    return Family(base.standard, outcome, standardise, base.invertible)


def _by_quantile(law: Any) -> Family:
    def kept(u: Tensor) -> Tensor:
        return u.clamp(QUANTILE_EDGE, 1 - QUANTILE_EDGE)

    return Family(
        replace(LOGISTIC, effort=1.5),
        lambda z: law.icdf(kept(torch.sigmoid(z))),
        lambda x: torch.logit(kept(law.cdf(_inside(support_of(law), x)))),
        states(law, "cdf"),
    )


def _by_density(law: Any) -> Family:
    """Any law with a density: map its support onto the line, then centre and scale by its moments if it has them."""
    support = support_of(law)
    if not states(law, "log_prob") or support.is_discrete or support.event_dim:
        cure = "this distribution needs icdf(), or log_prob() and an interval as support."
        raise InputError("noise", type(law).__name__, cure)
    onto = D.biject_to(support)
    centre, spread = torch.zeros(law.batch_shape), torch.ones(law.batch_shape)
    if states(law, "mean"):
        mean = torch.as_tensor(law.mean)
        centre = torch.where(mean.isfinite(), onto.inv(mean), 0.0)
        if states(law, "variance") or states(law, "stddev"):
            stated = law.stddev / onto.log_abs_det_jacobian(centre, mean).exp()
            spread = torch.where(stated.isfinite(), stated, 1.0)

    def density(z: Tensor) -> Tensor:
        free = centre + spread * z
        return spread * torch.exp(law.log_prob(onto(free)) + onto.log_abs_det_jacobian(free, onto(free)))

    whole_line = support is D.constraints.real
    return Family(
        Standard(density, -40.0, 40.0, 2.0, effort=2.0, widening=16.0 if whole_line else 1.0),
        lambda z: onto(centre + spread * z),
        lambda x: (onto.inv(_inside(support, x)) - centre) / spread,
    )


def _last_digit(end: Tensor | float) -> Tensor:
    """Detached, since the second derivative of abs makes torch import its compiler, which takes two seconds."""
    return 1e-100 + 2.0**-52 * (end * torch.ones(())).detach().abs()


def _inside(support: Any, x: Tensor) -> Tensor:
    """The nearest point of the support at which a logarithm or a logit is finite."""
    lower, upper = ends_of(support)
    if lower is not None:
        x = torch.maximum(x, lower + _last_digit(lower))
    return x if upper is None else torch.minimum(x, upper - _last_digit(upper))


def _log(x: Tensor) -> Tensor:
    return torch.log(x.clamp_min(1e-100))
