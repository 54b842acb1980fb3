"""What a law states about itself, and the logistic law, which torch lacks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all


def states(law: Any, name: str) -> bool:
    """Whether the law's class gives a method or property that `Distribution` only declares."""
    return getattr(type(law), name) is not getattr(Distribution, name)


def support_of(law: Any) -> Any:
    """The support of one entry; the whole line if the law states none."""
    support: Any = law.support if states(law, "support") else constraints.real
    wrapped = isinstance(support, constraints.independent | constraints.MixtureSameFamilyConstraint)
    return support.base_constraint if wrapped else support


def ends_of(support: Any) -> tuple[Any, Any]:
    """Each end of an interval, or None where it is open."""
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def shape_of(law: Any) -> torch.Size:
    return law.batch_shape + law.event_shape


def common_shape(*shapes: Any) -> torch.Size:
    """As `torch.broadcast_shapes`, whose first call takes a second to import SymPy."""
    return torch.Size(np.broadcast_shapes(*shapes))


def entry_of(value: Any, shape: torch.Size, index: int) -> Any:
    """Entry `index` of a number or tensor that broadcasts to `shape`."""
    return value.expand(shape).reshape(-1)[index] if isinstance(value, Tensor) else value


def unwrapped(law: Any) -> Any:
    """`Independent` changes no outcome, only how log_prob sums them."""
    while isinstance(law, torch.distributions.Independent):
        law = law.base_dist
    return law


class Logistic(Distribution):
    """loc + scale Z, where Z has the distribution function 1 / (1 + exp(-z)).

    Args:
        loc: The mean.
        scale: Positive. The standard deviation is scale times π / √3.
        validate_args: As for any torch distribution.
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive}  # noqa: RUF012
    support = constraints.real
    has_rsample = True

    def __init__(self, loc: Tensor | float, scale: Tensor | float, validate_args: bool | None = None) -> None:
        self.loc, self.scale = broadcast_all(loc, scale)
        super().__init__(self.loc.shape, validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return (math.pi * self.scale) ** 2 / 3

    def log_prob(self, value: Tensor) -> Tensor:
        z = (value - self.loc) / self.scale
        distance = torch.where(z >= 0, z, -z)  # not abs(), whose slope of 0 at z = 0 would lose the curvature there
        return -distance - 2 * torch.log1p(torch.exp(-distance)) - torch.log(self.scale)

    def cdf(self, value: Tensor) -> Tensor:
        return torch.sigmoid((value - self.loc) / self.scale)

    def icdf(self, value: Tensor) -> Tensor:
        return self.loc + self.scale * (torch.log(value) - torch.log1p(-value))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        uniforms = torch.rand(self._extended_shape(sample_shape), dtype=self.loc.dtype, device=self.loc.device)
        return self.icdf(uniforms.clamp_min(torch.finfo(uniforms.dtype).tiny))


def moments_of(law: Any) -> tuple[Tensor, Tensor]:
    """The mean and the variance. Torch's Student t picks its cases by a mask, which vmap cannot batch."""
    if not isinstance(law, torch.distributions.StudentT):
        return law.mean, law.variance
    heavy = torch.where(law.df > 1, math.inf, math.nan)
    variance = torch.where(law.df > 2, law.scale**2 * law.df / (law.df - 2), heavy)
    return torch.where(law.df > 1, law.loc, math.nan), variance
