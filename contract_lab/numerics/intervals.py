"""Interval arithmetic on NumPy arrays. It holds to rounding: the ends are not rounded outwards."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


class Interval:
    """Every number from `low` to `high`, entry by entry. An infinite end is a limit, so 0 times it is 0.

    Without `high` it is a point, on which each operation costs half as much.
    """

    __slots__ = ("high", "low")

    def __init__(self, low: Any, high: Any = None) -> None:
        self.low, self.high = low, low if high is None else high

    @property
    def is_point(self) -> bool:
        return self.low is self.high

    def __neg__(self) -> Interval:
        if self is EXACT_ZERO:
            return EXACT_ZERO
        return Interval(-self.low) if self.is_point else Interval(-self.high, -self.low)

    def __add__(self, other: Interval | float) -> Interval:
        other = _as_interval(other)
        if self is EXACT_ZERO or other is EXACT_ZERO:
            return other if self is EXACT_ZERO else self
        for number, x in ((self, other), (other, self)):
            if number.is_point and isinstance(number.low, float) and abs(number.low) < np.inf:  # It makes no NaN.
                return x.rising(functools.partial(np.add, number.low))
        if self.is_point and other.is_point and not np.isnan(total := self.low + other.low).any():
            return Interval(total)
        # Infinities of both signs leave NaN, which fmax and fmin turn into an open end.
        return Interval(np.fmax(self.low + other.low, -np.inf), np.fmin(self.high + other.high, np.inf))

    def __sub__(self, other: Interval | float) -> Interval:
        return self + -_as_interval(other)

    def __rsub__(self, other: float) -> Interval:
        return -self + other

    def __mul__(self, other: Interval | float) -> Interval:
        other = _as_interval(other)
        if self is EXACT_ZERO or other is EXACT_ZERO:
            return EXACT_ZERO
        for factor, x in ((self, other), (other, self)):
            if factor.is_point and isinstance(factor.low, float) and 0 < abs(factor.low) < np.inf:
                return x._scaled(factor.low)
        low, *others = (x * y for x in self._ends for y in other._ends)
        high = low
        for product in others:
            low, high = np.fmin(low, product), np.fmax(high, product)
        if np.isnan(low).any():  # Every product was of 0 and an infinite end.
            low, high = (np.where(np.isnan(end), 0.0, end) for end in (low, high))
        return Interval(low, high)

    __radd__, __rmul__ = __add__, __mul__

    def square(self) -> Interval:
        """Tighter than a product, which would let the two factors differ in sign."""
        return EXACT_ZERO if self is EXACT_ZERO else self.magnitude().rising(np.square)

    def magnitude(self) -> Interval:
        if self.is_point:
            return Interval(np.abs(self.low))
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0.0), np.maximum(-self.low, self.high))

    def reciprocal(self) -> Interval:
        if self.is_point and np.all(self.low != 0):
            return Interval(1 / self.low)
        positive, negative = (self.low >= 0) & (self.high > 0), (self.high <= 0) & (self.low < 0)
        nearest, farthest = 1 / self.magnitude().low, 1 / self.magnitude().high
        return Interval(
            np.where(positive, farthest, np.where(negative, -nearest, -np.inf)),
            np.where(positive, nearest, np.where(negative, -farthest, np.inf)),
        )

    def rising(self, function: Callable[[Any], Any]) -> Interval:
        """The image under a function that never falls."""
        return Interval(function(self.low)) if self.is_point else Interval(function(self.low), function(self.high))

    def falling(self, function: Callable[[Any], Any]) -> Interval:
        """The image under a function that never rises."""
        return Interval(function(self.low)) if self.is_point else Interval(function(self.high), function(self.low))

    def _scaled(self, factor: float) -> Interval:
        """Times a number that is neither 0 nor infinite, which makes no NaN and keeps or swaps the ends."""
        return self if factor == 1 else (self.rising if factor > 0 else self.falling)(lambda end: end * factor)

    @property
    def _ends(self) -> tuple[Any, ...]:
        return (self.low,) if self.is_point else (self.low, self.high)


EXACT_ZERO = Interval(np.float64(0.0))  # Sums and products with this very object are skipped.


def either(first: Interval, may_be_first: Any, second: Interval, may_be_second: Any) -> Interval:
    """The least interval that holds whichever of the two is possible. At least one must be."""
    if first is second or not np.any(may_be_second):
        return first
    if not np.any(may_be_first):
        return second
    return Interval(
        np.minimum(np.where(may_be_first, first.low, np.inf), np.where(may_be_second, second.low, np.inf)),
        np.maximum(np.where(may_be_first, first.high, -np.inf), np.where(may_be_second, second.high, -np.inf)),
    )


def narrowed(first: Interval, second: Interval, holds: Any) -> Interval:
    """What two enclosures of one number have in common, in the entries where the second `holds`."""
    low, high = np.where(holds, second.low, -np.inf), np.where(holds, second.high, np.inf)
    return Interval(np.maximum(first.low, low), np.minimum(first.high, high))


def subdivided(cells: Interval, parts: int) -> Interval:
    """Each cell [cells] cut into parts that hold equally many floats, so that even an infinite one soon gets short."""
    low, high = _rank(cells.low), _rank(cells.high)
    stride = np.maximum(high // parts - low // parts, 1)  # A difference of the ranks themselves could overflow.
    cuts = [low]
    for _ in range(parts - 1):
        cuts.append(np.minimum(cuts[-1], high - stride) + stride)
    edges = np.stack([*cuts, high], 1)
    kept = edges[:, 1:] > edges[:, :-1]
    return Interval(_float(edges[:, :-1][kept]), _float(edges[:, 1:][kept]))


def _rank(x: np.ndarray) -> np.ndarray:
    """The position of each float among all floats."""
    return np.sign(x).astype(np.int64) * np.abs(x).view(np.int64)


def _float(rank: np.ndarray) -> np.ndarray:
    return np.sign(rank) * np.abs(rank).view(np.float64)


def _as_interval(value: Interval | float) -> Interval:
    return value if isinstance(value, Interval) else Interval(np.float64(value))
