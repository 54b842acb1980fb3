"""Projected Newton's method, with each step solved by conjugate gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

from torch import Tensor

from contract_lab.numerics.faces import Face
from contract_lab.numerics.line_search import UNSEEN_STEP, Climb, Point, Step, Stop, capped, line_search
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import dot, peak

LOOSEST_SOLVE, TIGHTEST_SOLVE = 1e-2, 1e-4  # of one Newton system; nonlinearity would undo a tighter one


class Quadratic(Point, Protocol):
    """The same to second order."""

    @property
    def face(self) -> Face: ...


Curved = TypeVar("Curved", bound=Quadratic)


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
        return Climb(at, Stop.NON_FINITE, 0)
    slope = peak(at.face.uphill)
    left = at.face.krylov.foretold(slope) / space.smallest_size
    if left <= goal / 100:  # not worth a solve, even if the curvature is far below those met
        return Climb(at, Stop.STATIONARY, 0)
    for step in range(steps):
        size = space.size_at(at.x)
        forcing = min(max(goal / left, TIGHTEST_SOLVE), LOOSEST_SOLVE) if left < 1 else LOOSEST_SOLVE
        direction, length = newton_direction(at, size, forcing)
        if not length > goal / 10:
            return Climb(at, Stop.STATIONARY if length >= 0 else Stop.NON_FINITE, step)
        taken = _newton_search(space, at, direction, size, length, goal)
        if taken is None:
            return Climb(at, Stop.STALLED, step)
        moved, at = peak(taken.move.div_(size)), taken.at
        if on_step is not None:
            on_step(at)
        if moved > 0.1 and space.is_far(at.x):
            return Climb(at, Stop.RUNAWAY, step + 1)
        # What is left shrinks with the slope, and no faster than Newton's square.
        before, slope = slope, peak(at.face.uphill)
        left = max(length * min(1.0, at.face.krylov.spread * slope / (before + TINY)), length * length)
        if left <= goal or moved <= goal / 10:
            return Climb(at, Stop.STATIONARY if left <= 100 * goal else Stop.STALLED, step + 1)
    return Climb(at, Stop.BUDGET, steps)


def _newton_search(
    space: Space, at: Curved, direction: Tensor, size: Tensor, length: float, goal: float
) -> Step[Curved] | None:
    """Along Newton's direction, and failing that along the gradient, which no nearby bound can turn downhill."""
    reach = min(length, 1.0)
    accuracy = max(goal / 10, 1e-6 * reach**2)
    taken = line_search(space, at, direction, accuracy, unseen=length < UNSEEN_STEP)
    if taken is not None:
        return taken
    uphill = at.face.uphill * size * size
    return line_search(space, at, uphill * (reach / (peak(uphill / size) + TINY)), accuracy)
