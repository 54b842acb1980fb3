"""Line search and projected Newton-CG. The agent and the principal both climb with them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from torch import Tensor

from contract_lab.core.progress import tick
from contract_lab.forms.claims import End
from contract_lab.numerics.tolerances import TINY
from contract_lab.solvers.matrix_free.space import Space, dot, peak
from contract_lab.solvers.matrix_free.systems import Face

LONGEST_STEP = 4.0  # in sizes, for any one entry
BACKTRACKS = 12
SUFFICIENT = 1e-4  # share of the gain promised by the slope that a step must deliver
UNSEEN_STEP = 1e-6  # a Newton step this short gains about its square, which rounding may hide: it need only not lose
LOOSEST_SOLVE, TIGHTEST_SOLVE = 1e-2, 1e-4  # of one Newton system; nonlinearity would undo a tighter one


class Point(Protocol):
    """A function to first order at one point."""

    x: Tensor
    value: float  # NaN where the function is not defined
    gradient: Tensor

    def rounding(self) -> float:
        """The error that `value` may have. It is infinite where the gradient is not the values' own."""

    def moved(self, x: Tensor, accuracy: float) -> Self:
        """The function at another point, with any solves inside it good to `accuracy`."""


class Quadratic(Point, Protocol):
    """The same to second order."""

    @property
    def face(self) -> Face: ...


At = TypeVar("At", bound=Point)
Curved = TypeVar("Curved", bound=Quadratic)


class Climb(NamedTuple, Generic[At]):
    at: At
    end: End
    steps: int


def line_search(space: Space, here: At, direction: Tensor, accuracy: float, unseen: bool = False) -> At | None:
    """The first point along the projected direction that gains enough."""
    tick()
    share = 1.0
    for _ in range(BACKTRACKS):
        there = here.moved(space.project(here.x.add(direction, alpha=share)), accuracy)
        move = there.x - here.x
        promised = dot(here.gradient, move)
        gain = _gain(here, there, (promised + dot(there.gradient, move)) / 2)
        if gain > max(SUFFICIENT * promised, 0.0) or (unseen and gain >= -here.rounding()):
            return there
        top = promised / (2 * (promised - gain)) if promised > max(gain, 0.0) else 0.0  # of the parabola through both
        share *= min(max(top, 0.1), 0.5)
    return None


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
    if not length > LONGEST_STEP:
        return direction, length
    clipped = direction.clamp(-LONGEST_STEP * size, LONGEST_STEP * size)
    return clipped if dot(clipped, gradient) > 0 else direction * (LONGEST_STEP / length), length


def newton_direction(at: Quadratic, size: Tensor, accuracy: float) -> tuple[Tensor, float]:
    """The Newton step, lengthened along any direction without curvature, and its length."""
    solved = at.face.newton_step(accuracy)
    direction = solved.x
    if solved.indefinite:
        onward = solved.direction / (peak(solved.direction / size) + TINY)
        rounding = at.rounding()
        if dot(at.gradient, onward) > (rounding if rounding < math.inf else 0.0):  # or the slope is only noise
            direction = direction + onward
    return capped(direction, size, at.gradient)


def newton_climb(
    space: Space, at: Curved, steps: int, goal: float, on_step: Callable[[Curved], object] | None = None
) -> Climb[Curved]:
    """Climb until the peak is within `goal` sizes."""
    if not math.isfinite(at.value):
        return Climb(at, End.NON_FINITE, 0)
    slope = peak(at.face.uphill)
    left = at.face.krylov.foretold(slope) / space.smallest_size
    if left <= goal / 100:  # not worth a solve, even if the curvature is far below those met
        return Climb(at, End.STATIONARY, 0)
    for step in range(steps):
        size = space.size_at(at.x)
        forcing = min(max(goal / left, TIGHTEST_SOLVE), LOOSEST_SOLVE) if left < 1 else LOOSEST_SOLVE
        direction, length = newton_direction(at, size, forcing)
        if not length > goal / 10:
            return Climb(at, End.STATIONARY if length >= 0 else End.NON_FINITE, step)
        there = _newton_search(space, at, direction, size, length, goal)
        if there is None:
            return Climb(at, End.STALLED, step)
        moved, at = peak((there.x - at.x).div_(size)), there
        if on_step is not None:
            on_step(at)
        if moved > 0.1 and space.is_far(at.x):
            return Climb(at, End.RUNAWAY, step + 1)
        # What is left shrinks with the slope, and no faster than Newton's square.
        before, slope = slope, peak(at.face.uphill)
        left = max(length * min(1.0, at.face.krylov.spread * slope / (before + TINY)), length * length)
        if left <= goal or moved <= goal / 10:
            return Climb(at, End.STATIONARY if left <= 100 * goal else End.STALLED, step + 1)
    return Climb(at, End.BUDGET, steps)


def _newton_search(
    space: Space, at: Curved, direction: Tensor, size: Tensor, length: float, goal: float
) -> Curved | None:
    """Along Newton's direction, and failing that along the gradient, which no nearby bound can turn downhill."""
    reach = min(length, 1.0)
    accuracy = max(goal / 10, 1e-6 * reach**2)
    there = line_search(space, at, direction, accuracy, unseen=length < UNSEEN_STEP)
    if there is not None:
        return there
    uphill = at.face.uphill * size * size
    return line_search(space, at, uphill * (reach / (peak(uphill / size) + TINY)), accuracy)
