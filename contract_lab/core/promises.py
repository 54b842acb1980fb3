"""A long-term contract as tables over the promise: the discounted utility that the agent is owed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Utility = Callable[[np.ndarray], np.ndarray]  # of wages, entry by entry
ROOT_STEPS = 200  # a narrow bracket takes about five
PROMISE_ROUNDING = 4e-16
ON_THE_END = 1e-11  # relative; a promise this near to an end of its range differs from it by rounding


class Stage(NamedTuple):
    """With action a, outcome x and wage c: u1 = revenue[a, x] - price * c, and u2 = utility(c) - cost[a, x]."""

    chances: np.ndarray  # [actions, outcomes]
    revenue: np.ndarray  # [actions, outcomes]
    cost: np.ndarray  # [actions, outcomes]
    price: float
    utility: Utility
    floor: float
    cap: float
    effort: float  # the scale of the costs, against which a miss of a promise or an incentive is measured

    @property
    def mean_revenue(self) -> np.ndarray:
        return (self.chances * self.revenue).sum(1)

    @property
    def mean_cost(self) -> np.ndarray:
        return (self.chances * self.cost).sum(1)


class Promises(NamedTuple):
    """A range of promises, with its ends."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def empty(self) -> bool:
        return self.low > self.high

    def holds(self, other: Promises) -> bool:
        return self.low <= other.low and other.high <= self.high

    def meet(self, other: Promises) -> Promises:
        """The promises in both ranges. Two that miss each other by rounding alone share a point."""
        low, high = max(self.low, other.low), min(self.high, other.high)
        return Promises(high, high) if 0 < low - high < ON_THE_END * abs(high) < math.inf else Promises(low, high)


ANY_PROMISE, NO_PROMISE, NOTHING_OWED = Promises(), Promises(math.inf, -math.inf), Promises(0.0, 0.0)


class Plans(NamedTuple):
    """What may be done at one date, by rising promise. A promise between two is kept by a lottery between them."""

    promise: np.ndarray  # [plans]
    value: np.ndarray  # [plans] to the principal
    action: np.ndarray  # [plans] its position
    wages: np.ndarray  # [plans, outcomes]
    next_promises: np.ndarray  # [plans, outcomes]

    def value_at(self, promises: np.ndarray | float) -> np.ndarray:
        return np.interp(promises, self.promise, self.value)

    def only(self, rows: np.ndarray) -> Plans:
        return Plans(*(column[rows] for column in self))


class Ceiling(NamedTuple):
    """No contract that keeps a promise v gives the principal more than height - multiplier * v, for any entry."""

    multiplier: np.ndarray  # [points] rising
    height: np.ndarray  # [points]

    def value_at(self, promises: np.ndarray) -> np.ndarray:
        return np.array([(self.height - self.multiplier * v).min() for v in promises.flat]).reshape(promises.shape)

    def lines_from(self, promise: float, exactly: bool) -> np.ndarray:
        """[points] each line's bound on contracts that give exactly this promise, or at least it."""
        lines = self.height - self.multiplier * promise
        return lines if exactly else np.where(self.multiplier >= 0, lines, np.inf)

    def pivots(self, allowed: Promises) -> tuple[np.ndarray, np.ndarray]:
        """[points] the line from which each gets its height if only these promises are allowed, and what it adds.

        A line that is steeper than the lowest one at an end of the range can be lowered until it meets that one there.
        """
        points = np.arange(len(self.height))
        first, last = (
            int(self.lines_from(end, True).argmin()) if math.isfinite(end) else outermost
            for end, outermost in zip(allowed, points[[0, -1]], strict=True)
        )
        source = points.clip(first, max(first, last))
        end = np.select([points < source, points > source], allowed)
        return source, (self.multiplier - self.multiplier[source]) * end

    def cut(self, allowed: Promises) -> Ceiling:
        """The lowest lines of these slopes that bound the value at the allowed promises."""
        source, rise = self.pivots(allowed)
        return self._replace(height=self.height[source] + rise)


def no_plans(outcomes: int) -> Plans:
    """After the last period nothing is owed and nothing is earned."""
    return Plans(np.zeros(1), np.zeros(1), np.zeros(1, int), np.zeros((1, outcomes)), np.zeros((1, outcomes)))


def widened(stage: Stage, low: float, high: float) -> Promises:
    """A range of promises, with room for rounding."""
    return Promises(low - ON_THE_END * (abs(low) + stage.effort), high + ON_THE_END * (abs(high) + stage.effort))


def between(grid: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of a rising grid on either side of each point, and the weight on the right one."""
    right = np.searchsorted(grid, points).clip(min(1, len(grid) - 1), len(grid) - 1)
    left = np.maximum(right - 1, 0)
    width = grid[right] - grid[left]
    return left, right, ((points - grid[left]) / np.where(width > 0, width, np.inf)).clip(0, 1)


def wages_for(utility: Utility, wanted: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The wages between `low` and `high` that give the wanted utilities, by the Illinois form of false position."""
    shape, wanted = wanted.shape, wanted.ravel()
    old, new = low.ravel().copy(), high.ravel().copy()
    old_miss, miss = utility(old) - wanted, utility(new) - wanted
    new = np.where(np.abs(old_miss) <= np.abs(miss), old, new)  # where the root lies on an end
    rows = np.flatnonzero(np.sign(old_miss) * np.sign(miss) < 0)
    new[rows] = high.ravel()[rows]
    for _ in range(ROOT_STEPS):
        if not len(rows):
            break
        trial = new[rows] + (old[rows] - new[rows]) * (miss[rows] / (miss[rows] - old_miss[rows]))
        trial = trial.clip(np.minimum(old[rows], new[rows]), np.maximum(old[rows], new[rows]))
        found = utility(trial) - wanted[rows]
        crossed = (found > 0) != (miss[rows] > 0)
        old[rows] = np.where(crossed, new[rows], old[rows])
        old_miss[rows] = np.where(crossed, miss[rows], old_miss[rows] / 2)
        new[rows], miss[rows] = trial, found
        apart = np.abs(trial - old[rows]) > PROMISE_ROUNDING * np.abs(trial)
        rows = rows[apart & (np.abs(found) > PROMISE_ROUNDING * np.abs(wanted[rows]))]
    return new.reshape(shape)
