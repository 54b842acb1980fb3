"""Solve a batch of smooth programs exactly: an interior-point method finds the active set, and Newton's finishes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.numerics.interior_point import QUICK_PACE, Pace, approach_optimum, definite_solution
from contract_lab.numerics.newton_systems import Equations
from contract_lab.numerics.programs import Derivatives, Programs, Scaled
from contract_lab.numerics.tolerances import ROUNDING

FINISHING_STEPS = 8  # two or three reach rounding; the others mend a wrong guess of the active set
FLAT_DAMPING = 1e-7  # keeps the step short along a direction in which nothing changes
TOUCHING = 2e-10  # scaled distance within which a limit counts as reached
OVERSTEP = 2 * TOUCHING  # and by which it may be overstepped


class Optima(NamedTuple):
    """Where each run ended. Its limits are the variables' followed by the rows'."""

    x: np.ndarray  # [runs, variables]
    value: np.ndarray  # [runs]
    y: np.ndarray  # [runs, rows] multipliers in the program's own units
    pressure: np.ndarray  # [runs, limits] scaled multipliers
    reached: np.ndarray  # [runs, limits] -1 at or beyond a lower limit, 1 at or beyond an upper one, and otherwise 0
    outside: np.ndarray  # [runs, limits] the scaled distance from each limit that is violated
    misses: np.ndarray  # [runs, limits] of the optimality condition of each variable and row, scaled
    value_scale: np.ndarray  # [runs] how much f changes over one size
    row_scale: np.ndarray  # [runs, rows] the same for each row

    @property
    def violation(self) -> np.ndarray:
        return self.outside.max(-1)

    @property
    def residual(self) -> np.ndarray:
        return self.misses.max(-1)

    def each(self) -> list[Optima]:
        """One for each run, without that dimension."""
        return list(map(Optima._make, zip(*self, strict=True)))


@np.errstate(all="ignore")
def maximise(programs: Programs, x: np.ndarray, pace: Pace = QUICK_PACE) -> Optima:
    """A local optimum from each start x, which need not be feasible."""
    return finish(programs, *approach_optimum(programs, x, pace))


@np.errstate(all="ignore")
def finish(programs: Programs, x: np.ndarray, y: np.ndarray) -> Optima:
    """Newton's method on the optimality conditions, from points and multipliers that nearly meet them."""
    scaled, limits, count, run = Scaled(programs, x, with_fixed=True), programs.limits, x.shape[1], np.arange(len(x))
    unit, y = np.hstack([scaled.size, scaled.row_scale]), scaled.scaled_multipliers(y)
    terms = np.hstack([scaled.size, scaled.row_terms])
    lower, upper = limits.lower + limits.lower_clearance * terms, limits.upper + limits.upper_clearance * terms
    best, shift = None, np.zeros(len(x))
    for _ in range(FINISHING_STEPS):
        at = scaled.derivatives(run, x, y)
        forces = at.gradient + scaled.systems.transposed_times(at.jacobian, y)
        w, pressure = np.hstack([x, at.rows * scaled.row_scale]), np.hstack([-forces, y])
        to_lower, to_upper = (lower - w) / unit, (upper - w) / unit
        # A limit is held if its multiplier exceeds its distance. At an optimum this move is zero.
        move = np.clip(-pressure, to_lower, to_upper)
        held = (move == to_lower) | (move == to_upper)
        reached = (to_upper <= TOUCHING).astype(np.int8) - (to_lower >= -TOUCHING)
        outside = np.maximum(to_lower, -to_upper).clip(0)
        misses = np.where(np.isfinite(at.value)[:, None], np.abs(move), np.nan)
        outside, misses = (np.nan_to_num(part, nan=np.inf, posinf=np.inf) for part in (outside, misses))
        found = Optima(
            x,
            at.value * scaled.value_scale,
            scaled.unscaled_multipliers(run, y),
            pressure,
            reached,
            outside,
            misses,
            scaled.value_scale,
            scaled.row_scale,
        )
        best, gained = (found, True) if best is None else _closer(found, best)
        if not np.any(gained | (best.residual > TOUCHING) & (best.violation < QUICK_PACE.least_softness**0.5)):
            break
        dx, y, shift = _newton_step(scaled, at, y, move, held, shift)
        stepped = np.clip(x + dx * scaled.size, lower[:, :count], upper[:, :count])
        x = np.where(held[:, :count], np.where(move == to_lower, lower, upper)[:, :count], stepped)
    assert best is not None
    return best


def _closer(new: Optima, old: Optima) -> tuple[Optima, np.ndarray]:
    """The better of two for each run, and where the new one is far better, short of rounding."""
    better = new.residual <= old.residual
    parts = (np.where(better.reshape(-1, *[1] * (x.ndim - 1)), x, y) for x, y in zip(new, old, strict=True))
    return Optima(*parts), (new.residual < old.residual / 4) & (new.residual > ROUNDING / 16)


def _newton_step(
    scaled: Scaled, at: Derivatives, y: np.ndarray, move: np.ndarray, held: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, the multipliers and the shift, with the held limits as equalities and the others left out."""
    systems, count = scaled.systems, scaled.count
    (_, column), (i, j), free = systems.pattern.jacobian, systems.pattern.hessian, ~held[:, :count]
    weights, y = held[:, count:] / QUICK_PACE.least_softness, y * held[:, count:]
    aim = held[:, count:] * (move[:, count:] - systems.times(at.jacobian, move[:, :count] * ~free))
    jacobian = at.jacobian * free[:, column]
    forces = np.nan_to_num(at.gradient * free + systems.transposed_times(jacobian, y))
    hessian = at.hessian * (free[:, i] & free[:, j])
    dx, shift = definite_solution(
        systems, Equations(FLAT_DAMPING + ~free, hessian, jacobian, weights, forces, aim), shift
    )
    return dx, y + weights * (aim - systems.times(jacobian, dx)), shift
