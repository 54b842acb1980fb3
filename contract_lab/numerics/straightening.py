"""Change the variables of a program so that a root at a variable's floor becomes a straight line.

Near its edge a root curves without limit, and Newton's steps then crawl or stop short of a feasible point. In the
variable v = (x - floor) ** exponent that curvature is gone.
"""

from __future__ import annotations

import numpy as np

from contract_lab.numerics.programs import Derivatives, Limits, Programs, Sizes


class Straightened:
    """The same programs in v. Each exponent [variables] is at most 1, and 1 leaves its variable as it is."""

    def __init__(self, stated: Programs, exponents: np.ndarray) -> None:
        self._stated, self._exponents, count = stated, exponents, len(exponents)
        self._floor = np.where(exponents < 1, stated.box()[0], 0.0)
        box = Limits.between(*map(self.to_new, stated.box()))
        limits = Limits.joined(box, stated.limits.columns(slice(count, None)))
        sizes = Sizes(*(part**exponents for part in stated.sizes))
        self.programs = Programs(stated.systems, self._values, self._derivatives, limits, sizes)

    def to_new(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._exponents < 1, (x - self._floor).clip(0) ** self._exponents, x)

    def to_stated(self, v: np.ndarray, runs: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._floor[runs] + v ** (1 / self._exponents)

    def _values(self, runs: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self._stated.values(runs, self.to_stated(v, runs))

    def _derivatives(self, runs: np.ndarray, v: np.ndarray, y: np.ndarray) -> Derivatives:
        """By the chain rule. A variable under a root is curved, so the Hessian's pattern has its diagonal entry."""
        systems, power = self._stated.systems, 1 / self._exponents
        at, (i, j) = self._stated.derivatives(runs, self.to_stated(v, runs), y), systems.pattern.hessian
        slope, curvature = power * v ** (power - 1), np.where(power > 1, power * (power - 1) * v ** (power - 2), 0.0)
        forces = at.gradient + systems.transposed_times(np.nan_to_num(at.jacobian), y)
        hessian = at.hessian * slope[:, i] * slope[:, j] + np.where(i == j, (forces * curvature)[:, i], 0.0)
        jacobian = at.jacobian * slope[:, systems.pattern.jacobian[1]]
        return at._replace(gradient=at.gradient * slope, jacobian=jacobian, hessian=hessian)
