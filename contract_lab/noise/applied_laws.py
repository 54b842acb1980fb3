"""Laws built from other laws or from data: truncated, mixed, with an atom, side by side, and empirical."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from contract_lab.core.errors import InputError
from contract_lab.noise.families import Family, Standard, StatesFamily, family_of
from contract_lab.noise.laws import common_shape, ends_of, shape_of, states, support_of, unwrapped
from contract_lab.numerics.points import unit_nodes

MOMENT_NODES = 128  # of the Gauss rule behind a truncated law's own mass and moments


def _number(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=torch.float64)


def _law(key: str, law: Any) -> Any:
    law = Joint(law) if isinstance(law, tuple | list) else law
    if not isinstance(law, Distribution):
        raise InputError(key, law, "give a torch.distributions object.")
    return unwrapped(law)


class Truncated(Distribution, StatesFamily):
    """A law, given that its outcome lies between two limits.

    Args:
        law: A continuous distribution.
        lower: The least outcome. None is no limit.
        upper: The greatest outcome. None is no limit.
    """

    arg_constraints = {"width": constraints.positive}  # noqa: RUF012

    def __init__(self, law: Distribution, lower: Tensor | float | None = None, upper: Tensor | float | None = None):
        self.law = _law("Truncated.law", law)
        if isinstance(self.law, Mixture) or self.law.event_shape or support_of(self.law).is_discrete:
            cure = "give a continuous law with independent entries; truncate a mixture part by part."
            raise InputError("Truncated.law", type(law).__name__, cure)
        self.lower, self.upper = (None if end is None else _number(end) for end in (lower, upper))
        self.width = _number(math.inf if upper is None else upper) - _number(-math.inf if lower is None else lower)
        super().__init__(common_shape(self.law.batch_shape, self.width.shape), validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        least, most = ends_of(support_of(self.law))
        lower, upper = least if self.lower is None else self.lower, most if self.upper is None else self.upper
        if lower is None:
            return constraints.real if upper is None else constraints.less_than(upper)
        return constraints.greater_than(lower) if upper is None else constraints.interval(lower, upper)

    def family(self) -> Family:
        """z runs from -1 to 1 over what is left of the range of the whole law's y."""
        whole = family_of(self.law)
        if not whole.invertible:
            raise InputError("Truncated.law", type(self.law).__name__, "a law with icdf() needs cdf() to be truncated.")
        inner = whole.standard
        start, end = self._range(whole)
        middle, half = (start + end) / 2, (end - start) / 2

        def density(z: Tensor) -> Tensor:
            return half * inner.spaced(middle + half * z)[1]

        def total() -> Tensor:
            z, weight = self._gauss()
            return (weight * density(z)).sum(0)

        return Family(
            Standard(density, -1.0, 1.0, 8.0, effort=inner.effort, total=total, hard=True),
            lambda z: whole.outcome(inner.spaced(middle + half * z)[0]),
            lambda x: (inner.even(whole.standardise(x).clamp(-1e100, 1e100)) - middle) / half,
        )

    def _range(self, whole: Family) -> tuple[Tensor, Tensor]:
        """In y. A cut deep in one tail leaves mass beyond the law's usual reach, so the reach starts from the cut."""
        inner, zero = whole.standard, torch.zeros(self.batch_shape)
        rising = whole.outcome(zero + 0.5) >= whole.outcome(zero - 0.5)
        below, above = (
            torch.where(rising, far, -far) if end is None else whole.standardise(end.clamp(-1e100, 1e100) + zero)
            for end, far in ((self.lower, -1e100), (self.upper, 1e100))
        )
        first, last = torch.where(rising, below, above), torch.where(rising, above, below)
        room = 0.0 if inner.hard else 1.0
        start = torch.maximum(first, inner.lower + room * last.detach().clamp_max(0))
        end = torch.minimum(last, inner.upper + room * first.detach().clamp_min(0))
        return inner.even(start), inner.even(end)

    def _gauss(self) -> tuple[Tensor, Tensor]:
        unit = unit_nodes(MOMENT_NODES, gauss=True).to(self.width.device).reshape(-1, 2, *[1] * len(self.batch_shape))
        return 2 * unit[:, 0] - 1, 2 * unit[:, 1]

    def _moments(self) -> tuple[Tensor, Tensor]:
        family, (z, weight) = self.family(), self._gauss()
        x, share = family.outcome(z), weight * family.standard.density(z) / family.standard.total()
        mean = (share * x).sum(0)
        return mean, (share * (x - mean) ** 2).sum(0)

    @property
    def mean(self) -> Tensor:
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        return self._moments()[1]

    def log_prob(self, value: Tensor) -> Tensor:
        kept = self.family().standard.total() / family_of(self.law).standard.total()
        inside = (value >= (-math.inf if self.lower is None else self.lower)) & (
            value <= (math.inf if self.upper is None else self.upper)
        )
        return torch.where(inside, self.law.log_prob(value) - torch.log(kept), -math.inf)


class Empirical(Distribution):
    """loc + scale S, where S is one of the rows of `sample`, each as likely as its entry of `weights`.

    Args:
        sample: Observed outcomes, one in each row.
        weights: One for each row. The default is equal weights.
        loc: Added to the row.
        scale: Multiplies the row.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.dependent(is_discrete=True, event_dim=0)

    def __init__(self, sample: Any, weights: Any = None, *, loc: Tensor | float = 0.0, scale: Tensor | float = 1.0):
        # Data stays as it was given, since a rule keeps it in its table and a compiled model never reads it.
        self.data = sample if isinstance(sample, Tensor) else np.asarray(sample, dtype=float)
        self.weights = weights if weights is None or isinstance(weights, Tensor) else np.asarray(weights, dtype=float)
        if self.data.ndim not in (1, 2) or not len(self.data):
            raise InputError("Empirical.sample", sample, "give a list of outcomes, or a table with one in each row.")
        if self.weights is not None and tuple(self.weights.shape) != (len(self.data),):
            raise InputError("Empirical.weights", weights, f"give one weight for each of {len(self.data)} outcomes.")
        self.loc, self.scale = _number(loc), _number(scale)
        shape = common_shape(self.data.shape[1:], self.loc.shape, self.scale.shape)
        super().__init__(event_shape=shape, validate_args=False)

    def listed(self) -> tuple[Tensor, Tensor]:
        """S [rows, entries] and the chance of each row."""
        sample, weights = (
            value if isinstance(value, Tensor) else torch.tensor(value)
            for value in (self.data, np.ones(len(self.data)) if self.weights is None else self.weights)
        )
        return sample.double().reshape(len(sample), -1), weights.double() / weights.sum()

    def outcome(self, row: Tensor) -> Tensor:
        return self.loc + self.scale * row.reshape(self.data.shape[1:])

    @property
    def mean(self) -> Tensor:
        sample, chances = self.listed()
        return self.outcome(chances @ sample)

    @property
    def variance(self) -> Tensor:
        sample, chances = self.listed()
        spread = (chances @ (sample - chances @ sample) ** 2).reshape(self.data.shape[1:])
        return (self.scale**2 * spread).expand(self.event_shape)


class Mixture(Distribution):
    """One of several laws, picked at random.

    Args:
        chances: One for each law.
        laws: Distributions, which may be of different families. A number is a sure outcome.
    """

    arg_constraints = {"chances": constraints.simplex}  # noqa: RUF012
    support = constraints.real

    def __init__(self, chances: Tensor | Sequence[Tensor | float], laws: Sequence[Any]) -> None:
        if not isinstance(chances, Tensor):
            chances = torch.stack(torch.broadcast_tensors(*map(_number, chances)), -1)
        if chances.shape[-1:] != (len(laws),):
            raise InputError("Mixture.chances", chances.shape, f"give one chance for each of {len(laws)} laws.")
        self.chances = chances / chances.sum(-1, keepdim=True)
        self.laws = [Sure(law) if isinstance(law, Tensor | int | float) else _law("Mixture.laws", law) for law in laws]
        event = max((law.event_shape for law in self.laws), key=len)
        whole = common_shape(chances.shape[:-1] + event, *map(shape_of, self.laws))
        super().__init__(whole[: len(whole) - len(event)], event, validate_args=False)

    def _average(self, values: list[Tensor]) -> Tensor:
        chances = self.chances.movedim(-1, 0).reshape(-1, *self.chances.shape[:-1], *[1] * len(self.event_shape))
        return torch.stack([(p * x).expand(shape_of(self)) for p, x in zip(chances, values, strict=True)]).sum(0)

    @property
    def mean(self) -> Tensor:
        return self._average([law.mean for law in self.laws])

    @property
    def variance(self) -> Tensor:
        mean = self.mean
        return self._average([law.variance + (law.mean - mean) ** 2 for law in self.laws])

    def log_prob(self, value: Tensor) -> Tensor:
        """Of the continuous components alone."""
        heights = [
            torch.where(support_of(law).check(value), law.log_prob(value).exp(), 0.0) * chance
            for chance, law in zip(self.chances.unbind(-1), self.laws, strict=True)
            if not support_of(law).is_discrete
        ]
        return torch.log(sum(heights, torch.zeros_like(value)))


class WithAtom(Mixture):
    """One sure outcome mixed with a law: no loss, or a loss.

    Args:
        law: What the outcome follows otherwise.
        probability: That the outcome is `at`.
        at: The outcome that has a chance of its own.
    """

    arg_constraints = {"probability": constraints.unit_interval}  # noqa: RUF012

    def __init__(self, law: Distribution, probability: Tensor | float, at: Tensor | float = 0.0) -> None:
        self.probability = _number(probability)
        super().__init__([self.probability, 1 - self.probability], [_number(at), law])


class Sure(Distribution):
    """An outcome with no randomness."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.dependent(is_discrete=True, event_dim=0)

    def __init__(self, value: Tensor | float) -> None:
        self.value = _number(value)
        super().__init__(self.value.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.value

    @property
    def variance(self) -> Tensor:
        return torch.zeros_like(self.value)


class Joint(Distribution):
    """Independent laws side by side, which is what a tuple means: the outcome lists all their entries."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, laws: Sequence[Any]) -> None:
        if not laws:
            raise InputError("noise", laws, "give at least one distribution.")
        self.laws = [_law("noise", law) for law in laws]
        size = sum(shape_of(law).numel() for law in self.laws)
        super().__init__(event_shape=torch.Size([size]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return torch.cat([law.mean.expand(shape_of(law)).reshape(-1) for law in self.laws])

    @property
    def variance(self) -> Tensor:
        return torch.cat([law.variance.expand(shape_of(law)).reshape(-1) for law in self.laws])


def as_law(given: Any) -> Any:
    """What `noise` returned, as one distribution."""
    return Joint(given) if isinstance(given, tuple | list) else unwrapped(given)


def has_density(law: Any) -> bool:
    """Whether log_prob tells the whole law."""
    if isinstance(law, Mixture):
        return all(has_density(part) and not support_of(part).is_discrete for part in law.laws)
    return states(law, "log_prob")


def own_density(law: Any) -> Any:
    """The log_prob of a user's own law, or None. Torch's laws and ours have no kink that their family omits."""
    known = type(law).log_prob.__module__.startswith(("torch.", "contract_lab."))
    return None if known or support_of(law).is_discrete else law.log_prob
