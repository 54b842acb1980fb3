"""One lane of a free schedule with a continuous action, in the form that makes each action's problem convex.

The agent's utility is base(a) + factor(a) u(w), which covers a cost that is subtracted and one that is paid in money
under constant absolute risk aversion.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.settings import Newton
from contract_lab.forms.schedule import Actions
from contract_lab.forms.separability import FORM_AGREEMENT, is_affine
from contract_lab.model.free_wage import FreeWage, refusal
from contract_lab.model.outcome_grids import Fineness, Outcomes, action_range, corners, cover
from contract_lab.model.wage_tables import Part
from contract_lab.numerics.rival_peaks import spacing_at
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.convex.pay import Payer, Payoff, Principal, RiskNeutral
from contract_lab.solvers.convex.wage_curve import NotConcaveError, WageCurve
from contract_lab.solvers.schedule.tables import tables_of


class Local(NamedTuple):
    """The model at some actions, or its slopes in the action there."""

    log_mass: np.ndarray  # [actions, outcomes]
    base: np.ndarray  # [actions]
    factor: np.ndarray  # [actions]
    payoff: np.ndarray  # [actions, outcomes] the principal's utility


class Economy:
    def __init__(self, wage: FreeWage, settings: Newton, curves: list[WageCurve]) -> None:
        """`curves` holds the last one that was made, since the lanes of a sweep often share their utility of money."""
        _check_shape(wage)
        self.wage, self.settings = wage, settings
        self.lowest, self.highest = action_range(wage)
        _check_corners(wage, self.lowest, self.highest)
        self.actions = Actions.of(wage)
        self.searched_deviations = self.actions.deviations if settings.global_search else np.zeros(0)
        self.outcomes = cover(wage, wage.tensor(self.actions.scan), Fineness(wage.model.rule.level))
        if not (self.outcomes.complete or math.isfinite(wage.floor)):
            raise refusal("a free schedule needs a lowest wage: ever harsher fines on rare outcomes leave no optimum.")
        self.reservation = None if wage.reservation is None else float(wage.reservation)
        self._some_outcome = self.outcomes.x[len(self.outcomes.x) // 2, None]
        self._tables = tables_of(wage, self._some_outcome, settings.compile)
        self.curve = self._curve(curves)
        knots = self.curve.knots
        middle = min(int(np.searchsorted(knots.wage, wage.some_wage)), len(knots.wage) - 1)
        picked = np.clip(middle + len(knots.wage) * np.array([0, -0.03, 0.03, -0.3, 0.3]), 0, len(knots.wage) - 1)
        self._wages, self._utilities = knots.wage[picked.astype(int)], knots.utility[picked.astype(int)]
        self.typical_wage, self.typical_utility = float(self._wages[0]), float(self._utilities[0])
        agent, principal = self._probes()
        self.additive, self.price = self._agent_is_additive(agent), self._constant_price(principal)

    def _curve(self, curves: list[WageCurve]) -> WageCurve:
        wages = self.wage.floor, self.wage.cap, self.wage.some_wage, self.wage.scale
        if curves and curves[0].serves(self._utility, *wages):
            return curves[0]
        try:
            curves[:] = [WageCurve(self._utility, *wages)]
        except NotConcaveError:
            raise refusal(
                "a free schedule needs a continuous, strictly concave utility that rises with the wage, or else "
                "cl.Choices and finitely many outcomes."
            ) from None
        return curves[0]

    def spacing_at(self, a: float) -> float:
        """The gap between scanned actions near `a`: a fraction of the noise's spread."""
        return spacing_at(self.actions.scan, a)

    def size_at(self, a: float) -> float:
        return min(self.highest - self.lowest, max(abs(a), self.wage.problem.action_box.scale.item()))

    def agent_at(self, actions: np.ndarray, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
        """Each action's utility is base + weights @ u(w): base [actions] and weights [actions, outcomes]."""
        (density,), (agent,) = self._tables.over_actions(actions, self._parts(outcomes))
        base, factor = self._base_and_factor(agent)
        weights = _scaled_masses(density + outcomes.log_weight)[1]
        return base, weights * (factor / weights.sum(1))[:, None]

    def local(self, actions: np.ndarray, outcomes: Outcomes, wages: np.ndarray | None = None) -> tuple[Local, Local]:
        """The model's values and slopes at these actions. u1 is taken at `wages`, or else at one typical wage."""
        paid = np.full(len(outcomes.x), self.typical_wage) if wages is None else wages
        parts = [*self._parts(outcomes), Part("principal", outcomes.x, paid)]
        density, agent, payoff = self._tables.over_actions(actions, parts, slopes=True)
        log_mass, score = _normalised(density, outcomes)
        return (
            Local(log_mass, *self._base_and_factor(agent[0]), payoff[0]),
            Local(score, *self._base_and_factor(agent[1], True), payoff[1]),
        )

    def likelihoods(self, actions: np.ndarray, outcomes: Outcomes) -> tuple[Local, Local]:
        """As much of `local` as the wages depend on, given the multipliers."""
        if not self.additive:
            return self.local(actions, outcomes)
        (density,) = self._tables.over_actions(actions, self._parts(outcomes)[:1], slopes=True)
        (log_mass, score), nothing = _normalised(density, outcomes), np.zeros(len(actions))
        return Local(log_mass, nothing, nothing + 1, 0 * score), Local(score, nothing, nothing, 0 * score)

    def _parts(self, outcomes: Outcomes) -> list[Part]:
        """The density, and the agent's utility at two wages: or at one, where the cost is subtracted."""
        wages, x = self._wages[: 1 if self.additive else 2], self._some_outcome
        return [Part("density", outcomes.x, wages[:1]), Part("agent", x.expand(len(wages), *x.shape[1:]), wages)]

    def payer(self, a: float, outcomes: Outcomes, mass: np.ndarray, payoff: np.ndarray) -> Payer:
        """What sets the wages for action `a`. `payoff` is the principal's utility at the typical wage."""
        principal: Principal = functools.partial(self._payoff, a, outcomes.x)
        if self.price is not None:
            principal = RiskNeutral(payoff + self.price * self.typical_wage, np.full_like(mass, self.price))
        return Payer(self.curve, principal, mass, self.wage.problem.rising)

    def _payoff(self, a: float, x: Tensor, wages: np.ndarray) -> Payoff:
        value, slope, curvature = self._tables.in_wage(a, Part("principal", x, wages))
        return Payoff(value, (-slope).clip(1e-200), np.nan_to_num(curvature / slope))

    def _utility(self, wages: np.ndarray) -> np.ndarray:
        """Under the lowest action, which mostly costs nothing, so that lanes which differ in cost get the same bits."""
        return self._tables.in_wage(self.lowest, Part("agent", self._some_outcome, wages))

    def _base_and_factor(self, found: np.ndarray, slopes: bool = False) -> tuple[np.ndarray, np.ndarray]:
        if found.shape[1] == 1:
            factor = np.full(len(found), 0.0 if slopes else 1.0)
            return found[:, 0] - factor * self._utilities[0], factor
        factor = (found[:, 1] - found[:, 0]) / (self._utilities[1] - self._utilities[0])
        base = found[:, 0] - factor * self._utilities[0]
        return np.where(np.abs(base) <= 8 * ROUNDING * np.abs(found).max(1), 0.0, base), factor

    def _probes(self) -> list[np.ndarray]:
        """[actions, wages, outcomes] of the agent's utility and of the principal's, at a few of each."""
        scan, x = self.actions.scan, self.outcomes.x
        a, x = scan[[0, len(scan) // 3, -1]], x[[0, len(x) // 3, len(x) // 2, -1]]
        wages, repeated = self._wages.repeat(len(x)), torch.cat([x] * len(self._wages))
        tables = self._tables.over_actions(a, [Part("agent", repeated, wages), Part("principal", repeated, wages)])
        return [found.reshape(len(a), len(self._wages), len(x)) for found in tables]

    def _agent_is_additive(self, found: np.ndarray) -> bool:
        for wages in (1, 2):
            base, factor = (x[:, None, None] for x in self._base_and_factor(found[:, :wages, 0]))
            fits = is_affine(found, base, factor[..., None], self._utilities[:, None, None], found[:, :1])
            if (factor > 0).all() and fits.all():
                return wages == 1
        raise refusal(
            "a free schedule needs the agent's utility to be u(wage) less, or times, a function of the action."
        )

    def _constant_price(self, found: np.ndarray) -> float | None:
        """What a unit of wage costs a risk-neutral principal; None for any other."""
        wages = self._wages
        high, low = wages.argmax(), wages.argmin()
        price = float((found[1, low, 1] - found[1, high, 1]) / (wages[high] - wages[low]))
        if price > 0 and is_affine(found, found[:, :1], -price, (wages - wages[0])[:, None, None]).all():
            return price
        rising = np.unique(wages, return_index=True)[1]
        slopes = np.diff(found[:, rising], axis=1) / np.diff(wages[rising])[:, None]
        blur = FORM_AGREEMENT * np.abs(found[:, rising[1:]]) / np.diff(wages[rising])[:, None]
        if (
            not (slopes < 0).any()
            or (slopes > blur).any()
            or (np.diff(slopes, axis=1) > blur[:, 1:] + blur[:, :-1]).any()
        ):
            raise refusal("a free schedule needs a principal whose utility falls with the wage, and is concave in it.")
        return None


def _normalised(density: np.ndarray, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
    """Log masses that sum to 1, so that cut tails cannot leak a constant's payoff of utility; and their slopes."""
    logs, mass = _scaled_masses(density[0] + outcomes.log_weight)
    total = mass.sum(1, keepdims=True)
    return logs - np.log(total), density[1] - (mass * density[1]).sum(1, keepdims=True) / total


def _scaled_masses(log_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logs and the masses, with the largest in each row made 1."""
    logs = log_mass - log_mass.max(1, keepdims=True)
    return logs, np.exp(logs)


def _check_shape(wage: FreeWage) -> None:
    box = wage.problem.action_box
    if box.size != 1 or wage.model.constraints:
        raise refusal("a free schedule needs one action and no constraint but participation, or else cl.Choices.")
    if not 0 < (box.upper - box.lower).item() < math.inf:
        raise refusal("a free schedule needs finite bounds on the action, the lower below the upper.")
    if wage.floor == wage.cap:
        raise refusal("a free schedule needs a cap above its floor.")


def _check_corners(wage: FreeWage, lowest: float, highest: float) -> None:
    found = corners(wage, wage.tensor([lowest, highest]))
    if (found[0] != found[1]).any():
        raise refusal(
            f"the {type(wage.some_law).__name__} density has a corner that moves with the action, so the agent's "
            "utility has no curvature under the best schedule. Use logistic noise, a piecewise linear wage, or "
            "cl.Choices."
        )
