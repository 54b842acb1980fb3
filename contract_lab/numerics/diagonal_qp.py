"""One quadratic program with a diagonal curvature, few rows and any number of variables, solved in its multipliers.

`qp.py` factors a matrix in all the variables, and an interior-point method stops at a gap that hides every variable
of little weight. Here each variable has a closed form, so it is exact however small its curvature.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from contract_lab.numerics.line_search import LEVEL_ENOUGH, Sloped, level_off
from contract_lab.numerics.tolerances import TINY

ROW_RIDGE = 1e-12  # on the rows' Gram matrix, which rows that repeat each other make singular
DUAL_STEPS, HALVINGS = 30, 60
SWEEPS = 20  # each leaves about two thirds of the error of a wage interpolated between knots
SWEPT = 1e-3  # change in the step, relative to itself, that ends them
DUAL_SETTLED = 1e-13  # relative change in the multipliers


def complementary(gram: np.ndarray, rows: np.ndarray, equal: np.ndarray, start: np.ndarray | float = 0.0) -> np.ndarray:
    """The step from multipliers `start` that minimises rows.step + step.gram.step / 2, by Murty's pivoting.

    It keeps each at 0 or above, except that of an equality. Solving for the step keeps the digits of a small one.
    """
    unit = np.sqrt(np.abs(gram.diagonal())) + 1e-100
    matrix, values = (np.where(np.isfinite(x), x, 0.0) for x in (gram / unit / unit[:, None], rows / unit))
    matrix.flat[:: len(unit) + 1] += ROW_RIDGE
    least = -start * unit
    active = equal | (least < 0) | (values < 0)
    for _ in range(4 * len(unit) + 1):
        step = np.where(active, 0.0, least)
        step[active] = _solved(matrix[active][:, active], -(values + matrix @ step)[active])
        wrong = ~equal & np.where(active, step < least, values + matrix @ step < 0)
        if not wrong.any():
            break
        active[wrong.argmax()] ^= True
    return np.where(equal, step / unit, np.where(step > least, np.maximum(step / unit, -start), 0.0 - start))


def _solved(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    """By Cholesky's factor, or in least squares where rounding leaves the matrix without one."""
    if not len(side):
        return side
    _, solution, failed = scipy.linalg.lapack.dposv(matrix, side)
    return np.linalg.lstsq(matrix, side)[0] if failed else solution


class DiagonalProgram(NamedTuple):
    """Maximise slope.d - curvature.d^2 / 2 within the limits, under an augmented Lagrangian of rows + jacobian d."""

    slope: np.ndarray  # [m]
    curvature: np.ndarray  # [m] positive
    least: np.ndarray  # [m]
    most: np.ndarray  # [m]
    rows: np.ndarray  # [k]
    jacobian: np.ndarray  # [k, m]
    multipliers: np.ndarray  # [k]
    penalties: np.ndarray  # [k]
    equal: np.ndarray  # [k]

    def solve_coupled(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same where `curvature` holds the row sums of a tridiagonal matrix, whose off-diagonal is `links` >= 0.

        The row sums overstate the curvature, so solving again from each step converges.
        """
        step, y = self.solve()
        for _ in range(SWEEPS if links.any() else 0):
            flow, before = links * np.diff(step), step
            step, y = self._replace(slope=self.slope - np.diff(flow, prepend=0, append=0)).solve(y)
            if self.curvature @ (step - before) ** 2 <= SWEPT**2 * (self.curvature @ step**2):
                break
        return step, y

    def solve(self, near: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The step and the new multipliers, by Newton's method on the dual, which is convex and piecewise quadratic."""
        y = self.multipliers if near is None else near
        for _ in range(DUAL_STEPS if len(y) else 0):
            step = self._step(y)
            free = self.jacobian * ((step > self.least) & (step < self.most))
            gram = (free / self.curvature) @ free.T + np.diag(1 / self.penalties)
            change = complementary(gram, self._dual_slope(y), self.equal, y)
            y = y + (share := self._best_share(y, change)) * change
            if not share or (np.abs(change) <= DUAL_SETTLED * np.abs(y)).all():
                break
        return self._step(y), y

    def _step(self, y: np.ndarray) -> np.ndarray:
        return ((self.slope + y @ self.jacobian) / self.curvature).clip(self.least, self.most)

    def _dual_slope(self, y: np.ndarray) -> np.ndarray:
        return self.rows + self.jacobian @ self._step(y) + (y - self.multipliers) / self.penalties

    def _best_share(self, y: np.ndarray, change: np.ndarray) -> float:
        """Where the dual's slope along `change` has all but vanished, by bisection."""
        first = abs(change @ self._dual_slope(y)) + TINY

        def attempt(share: float) -> Sloped[float]:
            return Sloped(share, change @ self._dual_slope(y + share * change) / first)

        return level_off(attempt, LEVEL_ENOUGH, HALVINGS) or 0.0
