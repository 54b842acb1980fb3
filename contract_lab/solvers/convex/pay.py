"""The wage at each outcome that Holmström's condition gives: price / u'(w) = index, within the floor and the cap."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from contract_lab.solvers.convex.wage_curve import WageCurve

SHARING_STEPS = 60
SHARING_GOAL = 1e-13  # relative change of 1 / u' at which a risk-averse principal's condition counts as met
LEAST_WEIGHT = 1e-200  # of an outcome in a pool, since weights must be positive


class Payoff(NamedTuple):
    """The principal's utility at each outcome, under some wages."""

    value: np.ndarray
    price: np.ndarray  # minus its slope in the wage
    aversion: np.ndarray | float  # the slope of log price


class Pay(NamedTuple):
    wage: np.ndarray
    utility: np.ndarray
    payoff: Payoff
    inverse_marginal: np.ndarray  # 1 / u'(w)
    utility_slope: np.ndarray  # d utility / d index; 0 at the floor, on a kink and at the cap
    index_slope: np.ndarray  # d index / d inverse_marginal
    pools: np.ndarray | None  # of a rising schedule: where each run of equal wages starts
    corners: np.ndarray  # the values of 1 / u' at which a wage starts or ceases to be held so


@dataclass(frozen=True, eq=False)
class RiskNeutral:
    """A principal whose utility at each outcome is revenue - price * wage."""

    revenue: np.ndarray
    price: np.ndarray

    def __call__(self, wage: np.ndarray) -> Payoff:
        return Payoff(self.revenue - self.price * wage, self.price, 0.0)


Principal = Callable[[np.ndarray], Payoff]


@dataclass(frozen=True, eq=False)
class Payer:
    """What the principal pays under one action, given the index of each outcome."""

    curve: WageCurve
    principal: Principal
    mass: np.ndarray  # [outcomes]
    rising: bool = False

    def __call__(self, index: np.ndarray, near: Pay | None = None) -> Pay:
        if isinstance(self.principal, RiskNeutral):
            return self._at(*self._ironed(index / self.principal.price, self.principal.price))
        pay = self._share_risk(index, near)
        return self._iron_shared_risk(index, pay) if self.rising and (np.diff(pay.wage) < 0).any() else pay

    def flat(self, inverse_marginal: float) -> Pay:
        return self._at(np.full_like(self.mass, inverse_marginal))

    def price_at(self, inverse_marginal: float) -> np.ndarray:
        return (
            self.principal.price
            if isinstance(self.principal, RiskNeutral)
            else self.flat(inverse_marginal).payoff.price
        )

    def least_index(self, pay: Pay) -> float:
        """A size for the index where it is still 0: that which lifts a wage off the floor, or pays a small one."""
        return max(self.curve.ends[0], 1e-3 * math.exp(self.curve.typical_level)) * float(self.mass @ pay.payoff.price)

    @functools.cached_property
    def least_value(self) -> float:
        """Of the highest wage throughout. A bound below it shows that no schedule meets the rows."""
        return float(self.mass @ self.flat(self.curve.ends[1]).payoff.value)

    def _at(self, inverse_marginal: np.ndarray, pools: np.ndarray | None = None) -> Pay:
        held = np.minimum(np.maximum(inverse_marginal, self.curve.ends[0]), self.curve.ends[1])
        wage, utility, tolerance = self.curve(held)
        if self.rising and pools is not None:
            wage = np.maximum.accumulate(wage)  # against rounding
        payoff = self.principal(wage)
        index_slope = payoff.price * (1 + payoff.aversion * tolerance)
        return Pay(
            wage,
            utility,
            payoff,
            held,
            (held == inverse_marginal) * tolerance / (held * held * index_slope),
            index_slope,
            pools,
            self.curve.corners,
        )

    def _ironed(self, inverse_marginal: np.ndarray, index_slope: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The nearest rising sequence: outcomes that would be out of order are pooled, and share one wage."""
        if not self.rising:
            return inverse_marginal, None
        pooled = scipy.optimize.isotonic_regression(
            inverse_marginal, weights=np.maximum(self.mass * index_slope, LEAST_WEIGHT)
        )
        return pooled.x, pooled.blocks[:-1]

    def _share_risk(self, index: np.ndarray, near: Pay | None) -> Pay:
        """Newton's method in logs on each outcome. The price rises with the wage, which brackets each root."""
        ends = np.log(self.curve.ends)
        low, high = np.full_like(index, ends[0] - 1), np.full_like(index, ends[1] + 1)
        pay = near or self.flat(math.exp(self.curve.typical_level))
        wanted, last_move = np.log(np.maximum(index, 0.0)), np.full_like(index, np.inf)
        for _ in range(SHARING_STEPS):
            level = np.log(pay.inverse_marginal)
            short = np.nan_to_num(wanted - level - np.log(pay.payoff.price), nan=-np.inf)
            low, high = np.where(short > 0, level, low), np.where(short > 0, high, level)
            move = np.clip(short * np.nan_to_num(pay.payoff.price / pay.index_slope, nan=1.0), -1e3, 1e3)
            target = np.clip(level + move, ends[0] - 0.5, ends[1] + 0.5)
            left = np.abs(np.clip(target, *ends) - level)
            crawls = (left > SHARING_GOAL**0.5) & ((target < low) | (target > high) | (left > 0.5 * last_move))
            bracketed = (low >= ends[0]) & (high <= ends[1])
            pay, last_move = self._at(np.exp(np.where(crawls & bracketed, (low + high) / 2, target))), left
            if left.max() <= SHARING_GOAL**0.5:  # the step just taken squared the error
                break
        return pay

    def _iron_shared_risk(self, index: np.ndarray, pay: Pay) -> Pay:
        """Iron the condition's linear model, and repeat."""
        pay = self._at(*self._ironed(pay.inverse_marginal, pay.index_slope))
        for _ in range(SHARING_STEPS):
            target = pay.inverse_marginal + (index - pay.inverse_marginal * pay.payoff.price) / pay.index_slope
            before, pay = pay, self._at(*self._ironed(target, pay.index_slope))
            if np.abs(pay.inverse_marginal / before.inverse_marginal - 1).max() <= SHARING_GOAL**0.5:
                break
        return pay

    def curvature(self, pay: Pay, weights: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """[rows, rows] how weights @ utility answers a move of the index along each row of ratios."""
        if pay.pools is None or len(pay.pools) == len(self.mass):
            return (weights * pay.utility_slope) @ ratios.T
        mass = np.maximum(self.mass * pay.index_slope, LEAST_WEIGHT)
        shares = np.add.reduceat(ratios * (mass / pay.index_slope), pay.pools, 1) / np.add.reduceat(mass, pay.pools)
        return (np.add.reduceat(weights, pay.pools, 1) * (pay.utility_slope * pay.index_slope)[pay.pools]) @ shares.T
