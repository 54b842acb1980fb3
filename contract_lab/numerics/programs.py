"""A batch of smooth programs: maximise f(x) with lower <= (x, rows(x)) <= upper, where each run has its own limits.

The Lagrangian is f + y'rows, so a multiplier is positive at a lower limit and negative at an upper one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contract_lab.numerics.newton_systems import NewtonSystems
from contract_lab.numerics.tolerances import FAR, NEGLIGIBLE

HUGE = 1e100  # stands for an infinite slope, such as a root's at zero, and can still be squared
PROBE = 0.03  # sizes from a point at which the slopes are read again, since they may all vanish at the point itself


class Derivatives(NamedTuple):
    value: np.ndarray  # [runs] of f
    rows: np.ndarray  # [runs, rows]
    gradient: np.ndarray  # [runs, variables]
    jacobian: np.ndarray  # [runs, entries]
    hessian: np.ndarray  # [runs, entries] of the Lagrangian


class Limits(NamedTuple):
    """Of some variables or rows, each [runs, entries]. A clearance moves a limit by that share of its terms."""

    lower: np.ndarray
    upper: np.ndarray
    lower_clearance: np.ndarray
    upper_clearance: np.ndarray

    @classmethod
    def between(cls, lower: np.ndarray, upper: np.ndarray) -> Limits:
        return cls(lower, upper, np.zeros_like(lower), np.zeros_like(upper))

    @classmethod
    def joined(cls, *parts: Limits) -> Limits:
        return cls(*map(np.hstack, zip(*parts, strict=True)))

    def columns(self, which: slice | np.ndarray) -> Limits:
        return Limits(*(part[:, which] for part in self))

    def where(self, mask: np.ndarray, otherwise: Limits) -> Limits:
        return Limits(*(np.where(mask, x, y) for x, y in zip(self, otherwise, strict=True)))


class Sizes(NamedTuple):
    """A step counts as large or small against a variable's magnitude, kept between these. Each is [runs, variables]."""

    least: np.ndarray
    most: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self.most, np.maximum(np.abs(x), self.least))

    def is_remote(self, x: np.ndarray) -> np.ndarray:
        """[runs] whether some variable has run away."""
        return np.asarray((np.abs(x) > FAR * NEGLIGIBLE * self.least).any(-1))


@dataclass(frozen=True)
class Programs:
    """The functions take the positions of some runs, and a point for each."""

    systems: NewtonSystems
    values: Callable[[np.ndarray, np.ndarray], np.ndarray]  # -> [runs, 1 + rows], f first
    derivatives: Callable[[np.ndarray, np.ndarray, np.ndarray], Derivatives]  # with the multipliers too
    limits: Limits  # of the variables, and then of the rows
    sizes: Sizes

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits of the variables alone."""
        return self.limits.columns(slice(self.systems.pattern.variables))[:2]


class Scaled:
    """The programs in units in which each variable's size, and each function's steepest slope near x, are 1."""

    def __init__(self, programs: Programs, x: np.ndarray, with_fixed: bool) -> None:
        """Without `with_fixed`, the derivatives in a fixed variable are zero."""
        self.programs, self.systems, self.count = programs, programs.systems, x.shape[1]
        lower, upper = programs.box()
        self.size, self.movable = programs.sizes.at(x), lower < upper
        self._unit = self.size * (self.movable | with_fixed)
        limited = np.isfinite(programs.limits.lower) | np.isfinite(programs.limits.upper)
        self.limited = limited[:, self.count :]
        inward = np.where(upper - x > x - lower, PROBE, -PROBE) * (1 + np.sin(1 + np.arange(self.count)) / 2)
        here, beside = self._slopes(x), self._slopes(np.clip(x + inward * self.size, lower, upper))
        self.value_scale, self.row_scale = map(_scale, here[:2], beside[:2])
        self.row_terms = here[2]  # [runs, rows] the sizes of the terms that a row sums, which set its rounding

    def _slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        row, column = self.systems.pattern.jacobian
        found = self.programs.derivatives(np.arange(len(x)), x, np.zeros(self.limited.shape))
        gradient, jacobian = (np.abs(np.nan_to_num(part, posinf=0, neginf=0)) for part in found[2:4])
        steepest = np.zeros(self.limited.shape)
        np.maximum.at(steepest.T, row, (jacobian * self.size[:, column]).T)
        terms = self.systems.times(jacobian, np.maximum(np.abs(x), self.size))
        return (gradient * self.size * self.movable).max(1, initial=0), steepest, terms

    def values(self, runs: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self.programs.values(runs, x)
        return found[:, 0] / self.value_scale[runs], self._rows(runs, found[:, 1:])

    def derivatives(self, runs: np.ndarray, x: np.ndarray, y: np.ndarray) -> Derivatives:
        """Those of a row with no limits are zero."""
        pattern, scale = self.systems.pattern, self.value_scale[runs, None]
        found = self.programs.derivatives(runs, x, self.unscaled_multipliers(runs, y))
        unit, per_row = self._unit[runs], (self.limited / self.row_scale)[runs]
        gradient, jacobian, hessian = (np.nan_to_num(part, posinf=HUGE, neginf=-HUGE) for part in found[2:])
        return Derivatives(
            found.value / scale[:, 0],
            self._rows(runs, found.rows),
            gradient * unit / scale,
            jacobian * per_row[:, pattern.jacobian[0]] * unit[:, pattern.jacobian[1]],
            hessian * unit[:, pattern.hessian[0]] * unit[:, pattern.hessian[1]] / scale,
        )

    def unscaled_multipliers(self, runs: np.ndarray | slice, y: np.ndarray) -> np.ndarray:
        return y * self.value_scale[runs, None] / self.row_scale[runs]

    def scaled_multipliers(self, y: np.ndarray) -> np.ndarray:
        return y * self.row_scale / self.value_scale[:, None]

    def _rows(self, runs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.where(self.limited[runs], rows.clip(-HUGE, HUGE) / self.row_scale[runs], 0.0)


def _scale(here: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """The steeper of two slopes, unless it is the blown-up one of a root or a logarithm at its edge."""
    gentle, steep = np.minimum(here, beside), np.maximum(here, beside)
    scale = np.where(here * PROBE > beside, np.where(gentle > 0, gentle / PROBE, steep), steep)
    return np.where(scale > 0, scale, 1.0)
