"""The set in which a flat vector lives: a box, or the image of a projection."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from contract_lab.numerics.boxes import Bounds, typical_point
from contract_lab.numerics.tolerances import FAR
from contract_lab.numerics.vectors import extremes, peak

RANDOM_SPREADS = (1.0, 4.0, 0.25)  # in scales: random points on an open side take these in turn
Limits = tuple[Any, Any]  # The least and the most of each entry: two vectors, or two numbers.


@dataclass(frozen=True)
class Space:
    """A box, or the image of a projection."""

    bounds: Bounds  # each field is [size]
    projection: Callable[[Tensor], Tensor] | None = None

    def joined(self, other: Space) -> Space:
        """The space of this one's entries followed by the other's."""
        bounds, n = self.bounds[None].beside(other.bounds[None])[0], len(self.bounds.lower)
        if self.projection is None and other.projection is None:
            return Space(bounds)
        return Space(bounds, lambda x: torch.cat([self.project(x[:n]), other.project(x[n:])]))

    @functools.cached_property
    def _core(self) -> tuple[float, float]:
        """The interval that lies within the bounds of every entry."""
        return float(self.bounds.lower.amax()), float(self.bounds.upper.amin())

    @property
    def has_bounds(self) -> bool:
        return self._core != (-torch.inf, torch.inf)

    @functools.cached_property
    def _limits(self) -> Limits:
        return _compact(self.bounds.lower, self.bounds.upper)

    @functools.cached_property
    def _size_limits(self) -> Limits:
        width, scale = self.bounds.upper - self.bounds.lower, self.bounds.scale
        most = torch.where(width > 0, width, scale)
        return _compact(torch.minimum(scale, most), most)

    @functools.cached_property
    def smallest_size(self) -> float:
        least = self._size_limits[0]
        return least if isinstance(least, float) else float(least.amin())

    def size_at(self, x: Tensor) -> Tensor:
        """The length against which a step from `x` counts as large or small."""
        return x.abs().clamp_(*self._size_limits)

    def free_at(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        """The entries that no bound holds in place, or None if that is all of them."""
        least, most = extremes(x)
        if self._core[0] < least and most < self._core[1]:
            return None
        free = unblocked(x, gradient, self.bounds.lower, self.bounds.upper)
        return None if free.all() else free

    def distance(self, x: Tensor, other: Tensor) -> float:
        """In sizes, and in the entry that differs most."""
        return peak((other - x).div_(self.size_at(x)))

    def project(self, x: Tensor) -> Tensor:
        if self.projection is not None:
            return self.projection(x)
        return x.clamp(*self._limits) if self.has_bounds else x

    def sides(self, x: Tensor) -> Tensor:
        """1 on an upper bound, -1 on a lower one, and 0 between them or where they are equal."""
        return (x >= self.bounds.upper).to(x) - (x <= self.bounds.lower).to(x)

    def on_sides(self, sides: Tensor, x: Tensor) -> Tensor:
        """`x` with an entry on its upper bound where `sides` is positive, and on its lower where it is negative."""
        return torch.where(sides > 0, self.bounds.upper, torch.where(sides < 0, self.bounds.lower, x))

    @functools.cached_property
    def movable(self) -> Tensor:
        return self.bounds.lower < self.bounds.upper

    @functools.cached_property
    def is_point(self) -> bool:
        return not self.movable.any()

    def is_far(self, x: Tensor) -> bool:
        return peak(x / self.bounds.scale) >= FAR

    @functools.cached_property
    def typical(self) -> Tensor:
        return self.project(typical_point(self.bounds[None])[0])

    def corner(self, side: int) -> Tensor:
        """Every entry on its upper (1) or lower (-1) bound, or some scales that way if it has none."""
        bounds = self.bounds
        edge, beyond = bounds.upper if side > 0 else bounds.lower, side * max(RANDOM_SPREADS) * bounds.scale
        return self.project(torch.where(edge.isfinite(), edge, bounds.clamp(bounds.centre) + beyond))

    def random(self, seed: int, turn: int) -> Tensor:
        """Uniform between two bounds, and otherwise within this turn's spread of the centre, reflected at a bound."""
        bounds, generator = self.bounds, torch.Generator().manual_seed(seed)
        lower, upper, spread = bounds.lower, bounds.upper, RANDOM_SPREADS[turn % len(RANDOM_SPREADS)]
        unit = torch.rand(len(lower), generator=generator, dtype=torch.float64, device="cpu").to(lower)
        wide = bounds.clamp(bounds.centre) + bounds.scale * spread * (4 * unit - 2)
        wide = torch.where(wide < lower, 2 * lower - wide, torch.where(wide > upper, 2 * upper - wide, wide))
        return self.project(torch.where((upper - lower).isfinite(), torch.lerp(lower, upper, unit), wide))


def unblocked(x: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Entries that no bound holds in place."""
    return ((x > lower) | (gradient > 0)) & ((x < upper) | (gradient < 0))


def _compact(least: Tensor, most: Tensor) -> Limits:
    """Numbers where every entry has the same limits, since a clamp then reads one vector and not three."""
    (low, other_low), (high, other_high) = extremes(least), extremes(most)
    return (low, high) if (low, high) == (other_low, other_high) else (least, most)
