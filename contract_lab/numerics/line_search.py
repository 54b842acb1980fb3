"""Line searches: backtracking for any function, and bisection for a convex one or for many sums of splines."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from torch import Tensor

from contract_lab.core.progress import tick
from contract_lab.numerics.convex_spline import ConvexSpline
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.vectors import dot, peak

STEP_CAP = 4.0  # in sizes, for any one entry
BACKTRACKS = 12
BACKTRACK_SHARE = 0.3  # of a step that fails, where nothing suggests a better one
SUFFICIENT = 1e-4  # share of the gain promised by the slope that a step must deliver
UNSEEN_STEP = 1e-6  # a Newton step this short gains about its square, which rounding may hide: it need only not lose
LEVEL_ENOUGH = 0.1  # share of its first slope at which a bisection stops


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


class Step(NamedTuple, Generic[Reached]):
    at: Reached
    move: Tensor  # that led there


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


def line_search(space: Space, here: At, direction: Tensor, accuracy: float, unseen: bool = False) -> Step[At] | None:
    """The first point along the projected direction that gains enough. An `unseen` step need only not lose."""

    def attempt(share: float) -> Trial[Step[At]]:
        there = here.moved(space.project(here.x.add(direction, alpha=share)), accuracy)
        move = there.x - here.x
        promised = dot(here.gradient, move)
        gain = _gain(here, there, (promised + dot(there.gradient, move)) / 2)
        accepted = gain > max(SUFFICIENT * promised, 0.0) or (unseen and gain >= -here.rounding())
        top = promised / (2 * (promised - gain)) if promised > max(gain, 0.0) else 0.0  # of the parabola through both
        return Trial(Step(there, move), accepted, min(max(top, 0.1), 0.5))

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


class Sloped(NamedTuple, Generic[Reached]):
    """A convex function at one share of a step."""

    at: Reached
    slope: float  # along the step, as a multiple of its size at the start, where it is -1
    fell: bool = True  # False where its value is seen to have risen


def level_off(attempt: Callable[[float], Sloped[Reached]], enough: float, tries: int) -> Reached | None:
    """The whole step if a convex function still falls there, or else a share at which its slope is within `enough`.

    Slopes show a gain that rounding hides from values. A step from a flat stretch may be too long by any factor, so
    the share is squared until the function falls, and its logarithm is then bisected.
    """
    short, long, share, best = 0.0, 1.0, 1.0, None
    for _ in range(tries):
        trial = attempt(share)
        if trial.slope <= 0:
            short, best = share, trial.at
            if trial.slope >= -enough or share == 1:
                break
        elif trial.slope <= enough and trial.fell:
            return trial.at
        else:
            long = share
        share = math.sqrt(short * long) if short else share * min(share, 0.5)
    return best


class SplineSums(NamedTuple):
    """Convex functions of a length t, each a linear term plus a weighted sum of one spline at start + t * rate.

    The slope at t is first_slope + shift @ (the spline's slopes there, less those at the start).
    """

    start: np.ndarray  # [rows, terms]
    rate: np.ndarray
    shift: np.ndarray
    slopes: np.ndarray
    first_slope: np.ndarray  # [rows]
    piece: np.ndarray  # [rows, terms] of the start


class _BracketEnd(NamedTuple):
    length: np.ndarray
    slope: np.ndarray
    piece: np.ndarray


def minimise_along(spline: ConvexSpline, line: SplineSums, longest: np.ndarray) -> np.ndarray:
    """[rows] lengths at which the slope has nearly vanished, or `longest`.

    It bisects on the knots and not on the length, since a rounded kink is a very short, steep piece.
    Thousands of rows are searched at once, each with a bracket of its own.
    """

    def at(rows: np.ndarray, length: np.ndarray) -> _BracketEnd:
        own = line.start[rows] + length[:, None] * line.rate[rows]
        piece = spline.piece(own)
        change = (line.shift[rows] * (spline.slope(own, piece) - line.slopes[rows])).sum(1)
        return _BracketEnd(length, line.first_slope[rows] + change, piece)

    found, rows = np.zeros(len(longest)), np.flatnonzero(line.first_slope < 0)
    low = _BracketEnd(np.zeros(len(longest)), line.first_slope.copy(), line.piece.copy())
    high = _BracketEnd(longest.copy(), np.full(len(longest), np.inf), line.piece.copy())

    def narrow(rows: np.ndarray, trial: _BracketEnd) -> np.ndarray:
        found[rows], past = trial.length, trial.slope > 0
        for end, moves in ((low, ~past), (high, past)):
            for column, values in zip(end, trial, strict=True):
                column[rows[moves]] = values[moves]
        # The slope rises, so this is the most that the function can have changed by.
        change = low.length[rows] * low.slope[rows] + (trial.length - low.length[rows]) * trial.slope
        level = (np.abs(trial.slope) <= -LEVEL_ENOUGH * line.first_slope[rows]) & (change <= 0)
        return ~level & (past | (trial.length < longest[rows]))

    for length in (0.5, 1.0, np.inf):  # 1 is Newton's step, and half of it shows that the function fell on the way
        unbracketed = np.isinf(high.slope[rows])
        short = rows[unbracketed]
        rows = np.append(rows[~unbracketed], short[narrow(short, at(short, np.minimum(length, longest[short])))])
    while len(rows):
        crossed = np.abs(high.piece[rows] - low.piece[rows])
        straight, widest = crossed.max(1) == 0, crossed.argmax(1)
        done = rows[straight]
        share = low.slope[done] / (low.slope[done] - high.slope[done])
        found[done] = low.length[done] + share * (high.length[done] - low.length[done])
        rows, j = rows[~straight], widest[~straight]
        knot, rate = (low.piece[rows, j] + high.piece[rows, j] - 1) // 2, line.rate[rows, j]
        to_knot = (spline.knots[knot] - line.start[rows, j]) / rate
        trial = at(rows, to_knot.clip(low.length[rows], high.length[rows]))
        # The trial lies on a knot, and belongs to the piece that faces the minimum, whatever rounding says.
        ends = low.piece[rows], high.piece[rows]
        trial.piece.clip(np.minimum(*ends), np.maximum(*ends), out=trial.piece)
        trial.piece[np.arange(len(rows)), j] = knot + ((rate > 0) != (trial.slope > 0))
        rows = rows[narrow(rows, trial)]
    return found
