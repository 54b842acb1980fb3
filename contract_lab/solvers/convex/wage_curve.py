"""The wage and its utility as functions of 1 / u'(w), which is what Holmström's condition fixes.

At a kink in a concave utility, 1 / u' jumps. The wage stays on the kink over that whole range, as it does on its floor.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.numerics.autograd import slope
from contract_lab.numerics.jumps import OFF_THE_KINK, find_jumps
from contract_lab.numerics.tolerances import EPS

LAST_KNOT = 1e12  # scales from a typical wage at which its range ends, if no bound comes first
FIRST_KNOT = 1e-120  # scales from the floor at which the first knot lies, so that even a tenth root has reached its end
NEAR = 1e-24  # scales from the floor within which a wage is on it for the principal, and knots may be far apart
KNOT_STEP = 0.015  # in the logs of what is interpolated; a cubic's relative error is its fourth power over 384: 1e-10
WIDEST_LEVEL = 200.0  # logs of marginal utility, either side of a typical wage's, whose squares float64 still holds
SATED = 20.0  # logs of marginal utility below a typical wage's, where a slope such as 1 - tanh^2 is mostly rounding
SAME_MARGINAL = 1e-9  # knots whose marginal utilities are closer than this differ by little more than rounding
# Shares by which a change between two knots may differ from what their slopes imply.
SMOOTH_MISMATCH = 0.01  # beyond this the utility may have a kink there
JUMP_MISMATCH = 0.5  # beyond this it jumps, unless a kink was found

Utility = Callable[[np.ndarray], np.ndarray]  # wages -> [3, wages] the utility of each, its slope and its curvature


class NotConcaveError(ValueError):
    """The utility does not rise with the wage, or is not continuous and strictly concave."""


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

    `typical` lies between the floor and the cap.
    """

    @np.errstate(all="ignore")
    def __init__(self, utility: Utility, floor: float, cap: float, typical: float, scale: float) -> None:
        self._wages = floor, cap, typical, scale
        wages = _coarse_wages(floor, cap, typical, scale)
        coarse = _measure(utility, wages, typical)
        if len(beyond := wages[wages > coarse.wage[-1]]):  # it levels off, so look closely at where
            coarse = _measure(utility, np.union1d(wages, np.linspace(coarse.wage[-1], beyond[0], 200)), typical)
        if coarse.wage[0] == floor and coarse.level[1] - coarse.level[0] > SMOOTH_MISMATCH:
            coarse = _Knots(*(x[1:] for x in coarse))  # the slope on the floor is not that just above it
        fine = _measure(utility, _fine_wages(coarse, floor + NEAR * scale), typical)
        knots, kinks = _with_kinks(utility, fine, typical)
        self.knots = knots = _without_jumps(knots, kinks, typical)
        self.kinks = kinks = kinks[kinks < knots.wage[-1]]
        on_kink = np.searchsorted(knots.wage, kinks) - 1  # the pieces between the two knots beside each
        self.ends = math.exp(knots.level[0]), math.exp(knots.level[-1])
        # The values of 1 / u' at which the wage reaches or leaves its floor, a kink or its cap.
        self.corners = np.union1d(self.ends, np.exp(knots.level[np.append(on_kink, on_kink + 1)]))
        self.typical_level = float(np.interp(typical, knots.wage, knots.level))
        # Where the curve stops short of a bound, a wage at its end stands for one that runs away.
        self.reaches_floor = knots.wage[0] - floor <= NEAR * scale and _is_finite_at(utility, floor, knots)
        self.reaches_cap = cap - knots.wage[-1] <= 1e-6 * scale
        self.lowest = floor if self.reaches_floor else float(knots.wage[0])
        self.highest = cap if self.reaches_cap else float(knots.wage[-1])
        self.is_bounded = knots.tolerance[-1] / self.ends[1] <= 1e-9 * (knots.utility[-1] - knots.utility[0])
        self._wage = _cubics(knots.level, knots.wage, knots.tolerance)
        self._utility = _cubics(knots.level, knots.utility, knots.tolerance * np.exp(-knots.level))
        if len(kinks):
            self._wage[:, on_kink] = self._utility[:, on_kink] = 0.0
            self._wage[0, on_kink], self._utility[0, on_kink] = kinks, utility(kinks)[0]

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

    def serves(self, utility: Utility, *wages: float) -> bool:
        """Whether another utility, on these wages, differs at no knot by enough to change a bit of any sum."""
        if wages != self._wages:
            return False
        changes = utility(self.knots.wage)[0] - self.knots.utility
        return bool((np.abs(changes) <= EPS**2 * np.median(np.abs(self.knots.utility))).all())

    def inverse_marginal_at(self, utility: float) -> float:
        """Roughly 1 / u' at the wage that gives `utility`, or comes close to a bound on utility."""
        knots = self.knots
        return math.exp(min(np.interp(utility, knots.utility, knots.level), knots.level[len(knots.level) * 9 // 10]))


def by_autograd(function: Callable[[Tensor], Tensor]) -> Utility:
    """From a function that maps wages entry by entry."""

    @torch.enable_grad()
    def utility(wages: np.ndarray) -> np.ndarray:
        point = torch.from_numpy(wages).requires_grad_()
        value = function(point)
        first = slope(value, point, create_graph=True)
        return np.stack([x.detach().cpu().numpy() for x in (value, first, slope(first, point))])

    return utility


def _with_kinks(utility: Utility, knots: _Knots, typical: float) -> tuple[_Knots, np.ndarray]:
    """The knots with one more on each side of every kink, and the kinks."""
    cells = np.flatnonzero(_mismatches(knots, SMOOTH_MISMATCH, typical) & ~_sated(knots, typical)[1:])
    if not len(cells):
        return knots, np.zeros(0)
    jumps = find_jumps(functools.partial(_marginal_utility, utility), knots.wage[cells], knots.wage[cells + 1])
    kinks = jumps.place[jumps.seen[:, 0]]
    margin = OFF_THE_KINK * np.maximum(np.abs(kinks), np.interp(kinks, knots.wage, knots.tolerance))
    beside = np.clip([kinks - margin, kinks + margin], *knots.wage[[0, -1]])
    return _measure(utility, np.union1d(knots.wage, beside), typical), kinks


def _marginal_utility(utility: Utility, wages: np.ndarray) -> np.ndarray:
    return utility(wages.ravel())[1].reshape(*wages.shape, 1)


def _without_jumps(knots: _Knots, kinks: np.ndarray, typical: float) -> _Knots:
    faults = np.append(False, _mismatches(knots, JUMP_MISMATCH, typical))
    after = np.searchsorted(knots.wage, kinks[kinks < knots.wage[-1]])
    size = np.abs(knots.utility[after]) + np.exp(-knots.level[after]) * (knots.tolerance + np.abs(knots.wage))[after]
    faults[after] = np.abs(knots.utility[after] - knots.utility[after - 1]) > SAME_MARGINAL * size
    return _before(faults, knots, typical)


def _mismatches(knots: _Knots, share: float, typical: float) -> np.ndarray:
    """[pieces] Slopes and curvatures do not see a jump or a kink between two knots, but differences do."""
    width, found = np.diff(knots.wage), np.zeros(len(knots.wage) - 1, bool)
    for values, slopes in ((knots.utility, np.exp(-knots.level)), (knots.level, 1 / knots.tolerance)):
        expected = width * (slopes[1:] + slopes[:-1]) / 2
        # A value near 0 may be a difference of terms of the usual size, as log(1 + w**0.5) is, and has their rounding.
        sizes = np.abs(values) + np.abs(slopes * knots.wage)
        rounding = SAME_MARGINAL * (sizes[1:] + np.interp(typical, knots.wage, sizes))
        found |= np.abs(np.diff(values) - expected) > share * expected + rounding
    return found


def _sated(knots: _Knots, typical: float) -> np.ndarray:
    """[knots] where the utility has all but levelled off."""
    return knots.level > np.interp(typical, knots.wage, knots.level) + SATED


def _before(faults: np.ndarray, knots: _Knots, typical: float) -> _Knots:
    """The knots up to the first fault, which is excused only where the agent is sated."""
    end = int(faults.argmax()) if faults.any() else len(faults)
    if end < 2 or (faults.any() and not _sated(knots, typical)[end - 1]):
        raise NotConcaveError
    return _Knots(*(x[:end] for x in knots))


def _is_finite_at(utility: Utility, floor: float, knots: _Knots) -> bool:
    return knots.wage[0] == floor or math.isfinite(utility(np.array([floor]))[0, 0])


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


def _measure(utility: Utility, wages: np.ndarray, typical: float) -> _Knots:
    """The wages at which float64 resolves the utility's slope and curvature."""
    values, marginal, bend = utility(wages)
    level, tolerance = -np.log(marginal), -marginal / bend
    usable = np.isfinite(values + bend) & (np.abs(level - np.interp(typical, wages, level)) < WIDEST_LEVEL)
    usable[0] &= bend[0] < 0  # a curvature may start from 0, as that of tanh does
    knots = _Knots(wages[usable], values[usable], tolerance[usable], level[usable])
    if usable.sum() < 2 or (marginal[wages <= typical] < 0).any():
        raise NotConcaveError
    knots = _before(np.append(False, np.diff(knots.level) < -SAME_MARGINAL), knots, typical)
    steps = np.round((np.maximum.accumulate(knots.level) - knots.level[0]) / SAME_MARGINAL)
    knots = _Knots(*(x[np.append(True, np.diff(steps) > 0)] for x in knots))
    return _before(~(np.isfinite(knots.tolerance) & (knots.tolerance > 0)), knots, typical)


def _cubics(x: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """[4, pieces] coefficients of the Hermite cubics, lowest power first."""
    width = np.diff(x)
    mean = np.diff(values) / width
    cubic = (slopes[:-1] + slopes[1:] - 2 * mean) / width**2
    return np.stack([values[:-1], slopes[:-1], (mean - slopes[:-1]) / width - cubic * width, cubic])
