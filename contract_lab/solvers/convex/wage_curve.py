"""The wage and its utility as functions of 1 / u'(w), which is what Holmström's condition fixes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.numerics.autograd import slope

LAST_KNOT = 1e12  # scales from a typical wage at which its range ends, if no bound comes first
FIRST_KNOT = 1e-120  # scales from the floor at which the first knot lies, so that even a tenth root has reached its end
NEAR = 1e-24  # scales from the floor within which a wage is on it for the principal, and knots may be far apart
KNOT_STEP = 0.015  # in the logs of what is interpolated; a cubic's relative error is its fourth power over 384: 1e-10
WIDEST_LEVEL = 200.0  # logs of marginal utility, either side of a typical wage's, whose squares float64 still holds
SATED = 20.0  # logs of marginal utility below a typical wage's, where a slope such as 1 - tanh^2 is mostly rounding
SAME_MARGINAL = 1e-9  # knots whose marginal utilities are closer than this differ by little more than rounding


class NotConcaveError(ValueError):
    """The utility does not rise with the wage, or is not smooth and strictly concave."""


class Point(NamedTuple):
    wage: np.ndarray
    utility: np.ndarray
    tolerance: np.ndarray  # of risk: d wage / d log(1 / u')


class _Knots(NamedTuple):
    wage: np.ndarray
    utility: np.ndarray
    tolerance: np.ndarray
    level: np.ndarray  # log(1 / u')


class WageCurve:
    """Marginal utility is inverted once, by cubic interpolation, so that no model supplies an inverse.

    `utility` maps wages entry by entry. `typical` lies between the floor and the cap.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, utility: Callable[[Tensor], Tensor], floor: float, cap: float, typical: float, scale: float
    ) -> None:
        wages = _coarse_wages(floor, cap, typical, scale)
        coarse = _measure(utility, wages, typical)
        if len(beyond := wages[wages > coarse.wage[-1]]):  # it levels off, so look closely at where
            coarse = _measure(utility, np.union1d(wages, np.linspace(coarse.wage[-1], beyond[0], 200)), typical)
        fine = _measure(utility, _fine_wages(coarse, floor + NEAR * scale), typical)
        self.knots = knots = _without_jumps(fine, typical)
        self.ends = math.exp(knots.level[0]), math.exp(knots.level[-1])
        self.typical_level = float(np.interp(typical, knots.wage, knots.level))
        # Where the curve stops short of a bound, a wage at its end stands for one that runs away.
        self.reaches_floor = knots.wage[0] - floor <= NEAR * scale and _is_finite_at(utility, floor, knots)
        self.reaches_cap = cap - knots.wage[-1] <= 1e-6 * scale
        self.lowest = floor if self.reaches_floor else float(knots.wage[0])
        self.highest = cap if self.reaches_cap else float(knots.wage[-1])
        self.is_bounded = knots.tolerance[-1] / self.ends[1] <= 1e-9 * (knots.utility[-1] - knots.utility[0])
        self._wage = _cubics(knots.level, knots.wage, knots.tolerance)
        self._utility = _cubics(knots.level, knots.utility, knots.tolerance * np.exp(-knots.level))

    def __call__(self, inverse_marginal: np.ndarray) -> Point:
        """At these values of 1 / u'(w), which lie within `ends`."""
        level = np.log(inverse_marginal)
        piece = np.searchsorted(self.knots.level[1:-1], level)
        along = level - self.knots.level[piece]
        (w0, w1, w2, w3), (u0, u1, u2, u3) = self._wage.take(piece, 1), self._utility.take(piece, 1)
        cubic = along * w3
        wage = np.where(inverse_marginal <= self.ends[0], self.lowest, w0 + along * (w1 + along * (w2 + cubic)))
        return Point(
            np.where(inverse_marginal >= self.ends[1], self.highest, wage),
            u0 + along * (u1 + along * (u2 + along * u3)),
            np.maximum(w1 + along * (2 * w2 + 3 * cubic), 0.0),
        )

    def inverse_marginal_at(self, utility: float) -> float:
        """Roughly 1 / u' at the wage that gives `utility`, or comes close to a bound on utility."""
        knots = self.knots
        return math.exp(min(np.interp(utility, knots.utility, knots.level), knots.level[len(knots.level) * 9 // 10]))


def _without_jumps(knots: _Knots, typical: float) -> _Knots:
    """Slopes and curvatures do not see a jump or a corner between two knots, but differences do."""
    width, faults = np.diff(knots.wage), np.zeros(len(knots.wage), bool)
    for values, slopes in ((knots.utility, np.exp(-knots.level)), (knots.level, 1 / knots.tolerance)):
        expected = width * (slopes[1:] + slopes[:-1]) / 2
        rounding = SAME_MARGINAL * (np.abs(values[1:]) + np.abs(slopes[1:] * knots.wage[1:]))
        faults[1:] |= np.abs(np.diff(values) - expected) > 0.5 * expected + rounding
    return _before(faults, knots, typical)


def _before(faults: np.ndarray, knots: _Knots, typical: float) -> _Knots:
    """The knots up to the first fault, which is excused only where the utility has all but levelled off."""
    end = int(faults.argmax()) if faults.any() else len(faults)
    if end < 2 or (faults.any() and not knots.level[end - 1] > np.interp(typical, knots.wage, knots.level) + SATED):
        raise NotConcaveError
    return _Knots(*(x[:end] for x in knots))


def _is_finite_at(utility: Callable[[Tensor], Tensor], floor: float, knots: _Knots) -> bool:
    return knots.wage[0] == floor or bool(utility(torch.tensor([floor], dtype=torch.float64)).isfinite())


def _coarse_wages(floor: float, cap: float, typical: float, scale: float) -> np.ndarray:
    """Geometric steps away from the floor, and both ways from a typical wage in case the floor is remote."""
    scale = min(scale, cap - floor)
    steps = scale * np.exp(np.arange(math.log(FIRST_KNOT), math.log(LAST_KNOT), 0.5))
    wide = steps[steps > scale / 4]
    wages = np.concatenate([[floor, typical, cap], floor + steps, typical - wide, typical + wide])
    return np.unique(
        wages[
            np.isfinite(wages) & (floor <= wages) & (wages <= cap) & (np.abs(wages - typical) <= 2 * LAST_KNOT * scale)
        ]
    )


def _fine_wages(coarse: _Knots, near: float) -> np.ndarray:
    """Knots across which the level and both slopes change alike, and closer just above the floor."""
    log_tolerance, rise = np.log(coarse.tolerance), coarse.level - coarse.level[0]
    logs = np.stack([rise, log_tolerance, log_tolerance - rise, 0.1 * np.log(rise + 1e-4)])
    along = np.append(0.0, (np.abs(np.diff(logs)).max(0) * np.where(coarse.wage[1:] < near, 0.1, 1.0)).cumsum())
    return np.interp(np.linspace(0, along[-1], math.ceil(along[-1] / KNOT_STEP) + 2), along, coarse.wage)


def _measure(utility: Callable[[Tensor], Tensor], wages: np.ndarray, typical: float) -> _Knots:
    """The wages at which float64 resolves the utility's slope and curvature."""
    with torch.enable_grad():
        point = torch.from_numpy(wages).requires_grad_()
        value = utility(point)
        first = slope(value, point, create_graph=True)
        values, marginal, bend = (x.detach().cpu().numpy() for x in (value, first, slope(first, point)))
    level, tolerance = -np.log(marginal), -marginal / bend
    usable = np.isfinite(values + bend) & (np.abs(level - np.interp(typical, wages, level)) < WIDEST_LEVEL)
    usable[0] &= bend[0] < 0 and level[0] > level[1:2].min(initial=np.inf) - 3  # a root has no slope at 0
    knots = _Knots(wages[usable], values[usable], tolerance[usable], level[usable])
    if usable.sum() < 2 or (marginal[wages <= typical] < 0).any():
        raise NotConcaveError
    knots = _before(np.append(False, np.diff(knots.level) < -SAME_MARGINAL), knots, typical)
    steps = np.round((np.maximum.accumulate(knots.level) - knots.level[0]) / SAME_MARGINAL)
    kept = np.flatnonzero(np.append(True, np.diff(steps) > 0))
    kept = kept[np.append(True, np.diff(knots.level[kept]) > SAME_MARGINAL / 4)]
    knots = _Knots(*(x[kept] for x in knots))
    return _before(~(np.isfinite(knots.tolerance) & (knots.tolerance > 0)), knots, typical)


def _cubics(x: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """[4, pieces] coefficients of the Hermite cubics, lowest power first."""
    width = np.diff(x)
    mean = np.diff(values) / width
    # Far above the floor's own size, a difference of values is all rounding, and the slopes say more.
    blurred = np.abs(np.diff(values)) < 1e-11 * np.abs(values[1:])
    mean = np.where(blurred, (slopes[:-1] + slopes[1:]) / 2, mean)
    cubic = (slopes[:-1] + slopes[1:] - 2 * mean) / width**2
    return np.stack([values[:-1], slopes[:-1], (mean - slopes[:-1]) / width - cubic * width, cubic])
