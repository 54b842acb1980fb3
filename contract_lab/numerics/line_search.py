"""The backtracking line search that every matrix-free method uses, and what a climb returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from torch import Tensor

from contract_lab.core.progress import tick
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.vectors import dot, peak

STEP_CAP = 4.0  # in sizes, for any one entry
BACKTRACKS = 12
BACKTRACK_SHARE = 0.3  # of a step that fails, where nothing suggests a better one
SUFFICIENT = 1e-4  # share of the gain promised by the slope that a step must deliver
UNSEEN_STEP = 1e-6  # a Newton step this short gains about its square, which rounding may hide: it need only not lose


class Point(Protocol):
    """A function to first order at one point."""

    x: Tensor
    value: float  # NaN where the function is not defined
    gradient: Tensor

    def rounding(self) -> float:
        """The error that `value` may have. It is infinite where the gradient is not the values' own."""

    def moved(self, x: Tensor, accuracy: float) -> Self:
        """The function at another point, with any solves inside it good to `accuracy`."""


At = TypeVar("At", bound=Point)
Reached = TypeVar("Reached")


class Stop(Enum):
    """Why an iteration ended."""

    BUDGET = auto()
    STATIONARY = auto()
    STALLED = auto()
    RUNAWAY = auto()
    NON_FINITE = auto()


class Climb(NamedTuple, Generic[Reached]):
    at: Reached
    stop: Stop
    steps: int


class Trial(NamedTuple, Generic[Reached]):
    """What came of one share of a step."""

    at: Reached
    accepted: bool
    shrink: float = BACKTRACK_SHARE  # the next share, relative to this one


def backtrack(
    attempt: Callable[[float], Trial[Reached]], share: float = 1.0, tries: int = BACKTRACKS
) -> Reached | None:
    """Attempt ever smaller shares of a step, and return the first that is accepted."""
    tick()
    for _ in range(tries):
        trial = attempt(share)
        if trial.accepted:
            return trial.at
        share *= trial.shrink
    return None


def line_search(space: Space, here: At, direction: Tensor, accuracy: float, unseen: bool = False) -> At | None:
    """The first point along the projected direction that gains enough. An `unseen` step need only not lose."""

    def attempt(share: float) -> Trial[At]:
        there = here.moved(space.project(here.x.add(direction, alpha=share)), accuracy)
        move = there.x - here.x
        promised = dot(here.gradient, move)
        gain = _gain(here, there, (promised + dot(there.gradient, move)) / 2)
        accepted = gain > max(SUFFICIENT * promised, 0.0) or (unseen and gain >= -here.rounding())
        top = promised / (2 * (promised - gain)) if promised > max(gain, 0.0) else 0.0  # of the parabola through both
        return Trial(there, accepted, min(max(top, 0.1), 0.5))

    return backtrack(attempt)


def _gain(here: Point, there: Point, by_gradients: float) -> float:
    """Gradients give the gain where values cannot."""
    change = there.value - here.value
    if not math.isfinite(change + by_gradients):
        return -math.inf
    agree = change * by_gradients > 0
    return by_gradients if not agree and abs(change - by_gradients) <= here.rounding() else change


def capped(direction: Tensor, size: Tensor, gradient: Tensor) -> tuple[Tensor, float]:
    """The direction within the longest step, and its full length. One wild entry must not hold back the rest."""
    length = peak(direction / size)
    if not length > STEP_CAP:
        return direction, length
    clipped = direction.clamp(-STEP_CAP * size, STEP_CAP * size)
    return clipped if dot(clipped, gradient) > 0 else direction * (STEP_CAP / length), length
