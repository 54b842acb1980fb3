"""One quadratic program with a diagonal curvature, few rows and any number of variables, solved in its multipliers.

`qp.py` factors a matrix in all the variables, and an interior-point method stops at a gap that hides every variable
of little weight. Here each variable has a closed form, so it is exact however small its curvature.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

ROW_RIDGE = 1e-12  # on the rows' Gram matrix, which rows that repeat each other make singular
DUAL_STEPS, HALVINGS = 30, 60
SWEEPS = 20  # each leaves about two thirds of the error of a wage interpolated between knots
SWEPT = 1e-3  # change in the step, relative to itself, that ends them
DUAL_SETTLED = 1e-13  # relative change in the multipliers


def complementary(gram: np.ndarray, rows: np.ndarray, equal: np.ndarray) -> np.ndarray:
    """y with rows + gram y = 0 where a row is an equality or y > 0, and at least 0 elsewhere: Murty's pivoting."""
    unit = np.sqrt(np.abs(gram.diagonal())) + 1e-100
    matrix = np.nan_to_num(gram / np.outer(unit, unit)) + ROW_RIDGE * np.eye(len(unit))
    values = np.nan_to_num(rows / unit)
    active, y = equal | (values < 0), np.zeros_like(values)
    for _ in range(4 * len(y) + 1):
        y[:] = 0
        y[active] = np.linalg.lstsq(matrix[np.ix_(active, active)], -values[active])[0] if active.any() else 0
        wrong = ~equal & np.where(active, y < 0, values + matrix @ y < 0)
        if not wrong.any():
            break
        active[wrong.argmax()] ^= True
    return np.where(equal, y, y.clip(0)) / unit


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
            change = complementary(gram, self._dual_slope(y) - gram @ y, self.equal) - y
            y = y + self._best_share(y, change) * change
            if (np.abs(change) <= DUAL_SETTLED * np.abs(y)).all():
                break
        return self._step(y), y

    def _step(self, y: np.ndarray) -> np.ndarray:
        return ((self.slope + y @ self.jacobian) / self.curvature).clip(self.least, self.most)

    def _dual_slope(self, y: np.ndarray) -> np.ndarray:
        return self.rows + self.jacobian @ self._step(y) + (y - self.multipliers) / self.penalties

    def _best_share(self, y: np.ndarray, change: np.ndarray) -> float:
        """Where the dual's slope along `change` has all but vanished, by bisection."""
        low, high, share, enough = 0.0, 1.0, 1.0, abs(change @ self._dual_slope(y)) / 10
        for _ in range(HALVINGS):
            slope = change @ self._dual_slope(y + share * change)
            if abs(slope) <= enough or (slope < 0 and share == 1):
                break
            low, high = (share, high) if slope < 0 else (low, share)
            share = (low + high) / 2
        return share
