"""Independent shocks that are read through their order: the least, the median, or who comes in which place.

Given one shock's value, the others lie above or below it independently. So the chance of each of its ranks is a product
of distribution functions, and each shock needs one axis that it shares with no other.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import pad

from contract_lab.noise.applied_laws import Mixture
from contract_lab.noise.families import Family, Map, StatesFamily, compact_family
from contract_lab.noise.laws import ends_of, support_of
from contract_lab.noise.roots import BEYOND
from contract_lab.noise.summaries import MISFIT, Summary
from contract_lab.noise.switches import Payoffs
from contract_lab.numerics.points import unit_nodes

TIE_BREAK = 1e-12  # relative gap between the entries of a path, which keeps their order through rounding
TAIL_NODES = 16  # of a normal law's half, which they integrate to about 1e-10
LEAST_SLOPE = 1e-9  # of the steepest, so that a shock which an effort of 0 scales away keeps a rank


class Terms(enum.IntEnum):
    """What the outputs may add to a function of one order statistic. Each includes those before it."""

    CONSTANT = 0
    SHOCKS = 1  # a multiple of each shock
    PRIZES = 2  # a number for each shock and rank
    RATES = 3  # a multiple of each shock for each of its ranks


@dataclass(frozen=True)
class Ranking:
    place: int | None  # of the order statistic, counted from the least
    terms: Terms
    rescaled: bool  # whether the utilities shift or scale each shock before they rank it, as in `a + x`
    stated: tuple[bool, ...]  # whether each block has a distribution function of its own, with derivatives
    ends: tuple[int, ...] = ()  # the sides, 0 for lower and 1 for upper, on which the supports end at different places

    def __call__(self, law: Any, payoffs: Payoffs, depth: int = 0) -> Ranked:
        return Ranked(law, payoffs, self, depth)


class _Score(Distribution, StatesFamily):
    """The law of one ranked number, shift + slope x."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real

    def __init__(self, shock: Family, shift: Any, slope: Any) -> None:
        self.shock, self.shift, self.slope = shock, shift, slope
        super().__init__(validate_args=False)

    def family(self) -> Family:
        shock, shift, slope = self.shock, self.shift, self.slope
        return Family(
            shock.standard,
            lambda z: shift + slope * shock.outcome(z),
            lambda y: shock.standardise((y - shift) / slope),
            shock.invertible,
        )


class Ranked(Summary):
    """y holds the numbers that are ranked. `law` picks one of them at random, so a node has a value of each."""

    def __init__(self, law: Any, payoffs: Payoffs, form: Ranking, depth: int) -> None:
        super().__init__(law, payoffs)
        self.form, self.has_path = form, form.place is not None
        families = [compact_family(block) for block in self.branch.blocks]
        low, middle = (self.shocks(torch.full((self.size,), score)).detach() for score in (-1.0, 0.0))
        self.shift, self.slope = self._rescaling(low, middle) if form.rescaled else (0 * low, 1 + 0 * low)
        # Anchors lie within half a typical step of the centre, and so are positive where the shocks are.
        self.centre = (self.shift + self.slope * middle).mean().detach()
        self.spread = (self.slope * (middle - low).abs()).mean().detach() / 2
        shocks = [
            family.entry(block.batch_shape, i)
            for family, block, size in zip(families, self.branch.blocks, self.sizes, strict=True)
            for i in range(size)
        ]
        scores = [_Score(*score) for score in zip(shocks, self.shift, self.slope, strict=True)]
        self.law = Mixture(torch.full((self.size,), 1 / self.size), scores)
        self.distributions = [
            _stated(family, block) if stated else _integrated(family, block.batch_shape, depth)
            for family, block, stated in zip(families, self.branch.blocks, form.stated, strict=True)
        ]

    def _rescaling(self, low: Tensor, middle: Tensor) -> tuple[Tensor, Tensor]:
        at_low, at_middle = (self.payoffs.ranked(Summary.outcome(self, x), self.size) for x in (low, middle))
        assert at_low is not None and at_middle is not None
        slope = (at_middle - at_low) / (middle - low)
        least = LEAST_SLOPE * torch.where(slope.amax() > 0, slope.amax(), 1.0)
        return at_middle - slope * middle, slope + (least - slope).clamp_min(0).detach()

    def outcome(self, y: Tensor) -> Tensor:
        return super().outcome((y - self.shift) / self.slope)

    def ends(self, side: int) -> Tensor:
        """y at the end of each support that has one on this side."""
        parts = zip(self.branch.blocks, self.shift.split(self.sizes), self.slope.split(self.sizes), strict=True)
        found = [
            shift + slope * (end + torch.zeros(block.batch_shape)).reshape(-1)
            for block, shift, slope in parts
            if (end := ends_of(support_of(block))[side]) is not None
        ]
        return torch.cat([torch.zeros(0), *found])

    def ends_together(self, side: int) -> bool:
        """Whether every support, or none, ends at one place on this side."""
        ends = self.ends(side)
        return len(ends) in (0, self.size) and bool(((ends - ends[:1]).abs() <= MISFIT * self.spread).all())

    def kinks(self) -> Tensor | None:
        return torch.cat([self.ends(side) for side in self.form.ends]) if self.form.ends else None

    def anchor(self, points: Tensor) -> Tensor:
        return self.centre + self.spread * points

    def possible_anchors(self, generator: np.random.Generator) -> Tensor:
        count = 8 * len(self.terms(torch.zeros(self.size)))
        points = torch.tensor(generator.random((count, self.size)))
        return points - (0.5 if self.form.place is None else self.statistic(points)[:, None])

    def trials(self, generator: np.random.Generator) -> Tensor:
        return self.shift + self.slope * self.shocks(self.trial_scores(generator))

    def statistic(self, y: Tensor) -> Tensor:
        return y.sort(-1).values[..., self.form.place]

    def path(self, s: Tensor) -> Tensor:
        """The entries rise from first to last."""
        rounding = self.shift.square().sum() + self.spread**2 if self.form.rescaled else 1e-200
        size = (s * s + rounding).detach().sqrt()  # abs(s) would count as a switch
        return s + TIE_BREAK * size * (torch.arange(self.size) - (self.form.place or 0))

    def terms(self, y: Tensor) -> Tensor:
        if self.form.terms < Terms.PRIZES:
            return self._terms(y, torch.ones_like(y)[..., None])
        ranks = (y[..., None] > y[..., None, :]).sum(-1)
        return self._terms(y, (ranks[..., None] == torch.arange(self.size)).double())

    def _terms(self, y: Tensor, ranks: Tensor) -> Tensor:
        """`ranks` [..., entries, ranks] weighs each entry in each rank, and the terms are linear in it."""
        scaled = ((y - self.centre) / self.spread)[..., None] * ranks
        numbers = ranks.flatten(-2) if self.form.terms >= Terms.PRIZES else ranks.sum(-1).mean(-1, keepdim=True)
        if self.form.terms == Terms.CONSTANT:
            return numbers
        return torch.cat([numbers, scaled.flatten(-2) if self.form.terms == Terms.RATES else scaled.sum(-1)], -1)

    def weighed(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        below = self._distribution(values) * (1 - torch.eye(self.size))
        ranks = self.size * weights[:, None]
        for chance in below.split(1, 1):
            ranks = pad(ranks * (1 - chance), (0, 1)) + pad(ranks * chance, (1, 0))
        ranks = ranks[:, : self.size]
        alone = self.size * weights[:, None]
        return ranks[:, self.form.place or 0], self._terms(values, ranks if self.form.terms >= Terms.PRIZES else alone)

    def _distribution(self, values: Tensor) -> Tensor:
        """[values, entries] the chance that each entry lies below each value."""
        shocks = ((values[:, None] - self.shift) / self.slope).split(self.sizes, 1)
        chances = [
            distribution(x.reshape(-1, *block.batch_shape)).reshape(len(values), -1)
            for block, distribution, x in zip(self.branch.blocks, self.distributions, shocks, strict=True)
        ]
        return torch.cat(chances, 1)


def _stated(family: Family, block: Any) -> Map:
    """The block's own distribution function, between the values that hold its mass. Its formula may fail beyond."""
    ends = [family.outcome(z + torch.zeros(block.batch_shape)) for z in (family.standard.lower, family.standard.upper)]
    least, most = torch.minimum(*ends), torch.maximum(*ends)
    return lambda x: block.cdf(x.clamp(least, most))


def _integrated(family: Family, shape: torch.Size, depth: int) -> Map:
    """A distribution function of x [values, *shape], from a Gauss rule over the nearer tail."""
    standard = family.standard
    unit = unit_nodes(round(TAIL_NODES * standard.effort) + TAIL_NODES // 2 * depth, gauss=True)
    point, weight = unit.to(torch.get_default_device()).T.reshape(2, -1, 1, *[1] * len(shape))
    lower, upper = (standard.even(end) + torch.zeros(1, *shape) for end in (standard.lower, standard.upper))

    def mass(start: Tensor, end: Tensor) -> Tensor:
        return (end - start) * (weight * standard.spaced(start + (end - start) * point)[1]).sum(0)

    total = mass(lower, 0 * lower) + mass(0 * upper, upper)
    rises = family.outcome(torch.full(shape, 0.5)) > family.outcome(torch.full(shape, -0.5))

    def distribution(x: Tensor) -> Tensor:
        y = standard.even(family.standardise(x).clamp(-BEYOND, BEYOND)).clamp(lower, upper)
        below = (y > 0).double() - mass(y, torch.where(y > 0, upper, lower)) / total
        return torch.where(rises, below, 1 - below)

    return distribution
