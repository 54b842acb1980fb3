"""One lane of a free schedule with a continuous action, in the form that makes each action's problem convex.

The agent's utility is base(a) + stake(a) u(w), which covers a cost that is subtracted and one that is paid in money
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
from contract_lab.kernels.oracle import slope
from contract_lab.model.free_wage import FreeWage, rate_of, refusal
from contract_lab.model.outcome_grids import Fineness, Outcomes, action_range, corners, cover, spaced_actions
from contract_lab.solvers.convex.pay import Payer, Principal, RiskNeutral, Worth
from contract_lab.solvers.convex.wage_curve import NotConcaveError, WageCurve
from contract_lab.solvers.tensors import ROUNDING

AGREEMENT = 1e-11  # relative to its size, of a utility with the form


class Local(NamedTuple):
    """The model at some actions, or its slopes in the action there."""

    log_mass: np.ndarray  # [actions, outcomes]
    base: np.ndarray  # [actions]
    stake: np.ndarray  # [actions]
    worth: np.ndarray  # [actions, outcomes] the principal's utility


class Economy:
    def __init__(self, wage: FreeWage, settings: Newton, incentives: bool = True) -> None:
        _check_shape(wage)
        self.wage, self.settings, self.incentives = wage, settings, incentives
        self.searches = settings.global_search and incentives  # whether distant deviations are looked for
        self.lowest, self.highest = action_range(wage)
        _check_corners(wage, self.lowest, self.highest)
        self.actions = spaced_actions(wage, self.lowest, self.highest)
        self.outcomes = cover(wage, wage.tensor(self.actions), Fineness(wage.model.rule.level))
        if not (self.outcomes.complete or math.isfinite(wage.floor)):
            raise refusal("a free schedule needs a lowest wage: ever harsher fines on rare outcomes leave no optimum.")
        self.reservation = None if wage.reservation is None else float(wage.reservation)
        self._some_outcome = self.outcomes.x[len(self.outcomes.x) // 2]
        try:
            self.curve = WageCurve(self._utility, wage.floor, wage.cap, wage.some_wage, wage.scale)
        except NotConcaveError:
            raise refusal(
                "a free schedule needs a smooth, strictly concave utility that rises with the wage."
            ) from None
        knots = self.curve.knots
        middle = min(int(np.searchsorted(knots.wage, wage.some_wage)), len(knots.wage) - 1)
        picked = np.clip(middle + len(knots.wage) * np.array([0, -0.03, 0.03, -0.3, 0.3]), 0, len(knots.wage) - 1)
        self._wages, self._utilities = wage.tensor(knots.wage[picked.astype(int)]), knots.utility[picked.astype(int)]
        self.typical_wage, self.typical_utility = float(self._wages[0]), float(self._utilities[0])
        self.additive, self.price = self._agent_is_additive(), self._constant_price()

    def spacing_at(self, a: float) -> float:
        """The gap between scanned actions near `a`: a fraction of the noise's spread."""
        right = min(max(int(self.actions.searchsorted(a)), 1), len(self.actions) - 1)
        return float(self.actions[right] - self.actions[right - 1])

    def size_at(self, a: float) -> float:
        return min(self.highest - self.lowest, max(abs(a), self.wage.problem.action_box.scale.item()))

    def log_mass(self, a: Tensor, outcomes: Outcomes) -> Tensor:
        """Normalised, so that rounding and cut tails cannot leak a constant's worth of utility."""
        return (self.wage.log_density(a, outcomes.x) + self.wage.tensor(outcomes.log_weight)).log_softmax(1)

    def agent_at(self, actions: np.ndarray, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
        """Each action's utility is base + weights @ u(w): base [actions] and weights [actions, outcomes]."""
        a = self.wage.tensor(actions)
        base, stake = self._base_and_stake(self._at_two_wages(a).cpu().numpy())
        return base, stake[:, None] * self.log_mass(a, outcomes).exp().cpu().numpy()

    @torch.enable_grad()
    def local(self, actions: np.ndarray, outcomes: Outcomes, wages: np.ndarray | None = None) -> tuple[Local, Local]:
        """Values and slopes. The principal's utility is taken at `wages`, or else at one typical wage."""
        a, size = self.wage.tensor(actions).requires_grad_(), len(outcomes.x)
        paid = self._wages[:1].expand(size) if wages is None else self.wage.tensor(wages)
        worth = self.wage.principal(a if self._principal_reads_action else a[:1].detach(), paid, outcomes.x)
        parts = self.log_mass(a, outcomes), self._at_two_wages(a), worth.expand(len(a), -1)
        joined = torch.cat(parts, 1)
        values, slopes = joined.detach().cpu().numpy(), rate_of(joined, a).cpu().numpy()
        return (
            Local(values[:, :size], *self._base_and_stake(values[:, size:-size]), values[:, -size:]),
            Local(slopes[:, :size], *self._base_and_stake(slopes[:, size:-size], True), slopes[:, -size:]),
        )

    @torch.enable_grad()
    def likelihoods(self, actions: np.ndarray, outcomes: Outcomes) -> tuple[Local, Local]:
        """As much of `local` as the wages depend on, given the multipliers."""
        if not self.additive:
            return self.local(actions, outcomes)
        a, nothing = self.wage.tensor(actions).requires_grad_(), np.zeros(len(actions))
        log_mass = self.log_mass(a, outcomes)
        values, score = log_mass.detach().cpu().numpy(), rate_of(log_mass, a).cpu().numpy()
        return Local(values, nothing, nothing + 1, 0 * score), Local(score, nothing, nothing, 0 * score)

    @functools.cached_property
    def _principal_reads_action(self) -> bool:
        a = self.wage.some_action[None].clone().requires_grad_()
        return self.wage.principal(a, self._wages[:1], self._some_outcome[None]).requires_grad

    def payer(self, a: float, outcomes: Outcomes, mass: np.ndarray, worth: np.ndarray) -> Payer:
        """`worth` is the principal's utility at the typical wage."""
        principal: Principal = functools.partial(self._worth, self.wage.tensor([a]), outcomes.x)
        if self.price is not None:
            principal = RiskNeutral(worth + self.price * self.typical_wage, np.full_like(mass, self.price))
        return Payer(self.curve, principal, mass, self.wage.problem.rising)

    @torch.enable_grad()
    def _worth(self, a: Tensor, x: Tensor, wages: np.ndarray) -> Worth:
        w = self.wage.tensor(wages).requires_grad_()
        value = self.wage.principal(a, w, x)[0]
        first = slope(value, w, create_graph=True)
        price, bend = -first.detach().cpu().numpy(), -slope(first, w).cpu().numpy()
        return Worth(value.detach().cpu().numpy(), price.clip(1e-200), np.nan_to_num(bend / price))

    def _utility(self, wages: Tensor) -> Tensor:
        x = self._some_outcome
        return self.wage.agent(self.wage.some_action[None], wages.to(x.device), x.expand(len(wages), *x.shape))[0]

    def _at_two_wages(self, a: Tensor) -> Tensor:
        """[actions, 1 or 2]: one wage is enough where the cost is subtracted."""
        wages, x = self._wages[: 1 if self.additive else 2], self._some_outcome
        return self.wage.agent(a, wages, x.expand(len(wages), *x.shape))

    def _base_and_stake(self, found: np.ndarray, slopes: bool = False) -> tuple[np.ndarray, np.ndarray]:
        if found.shape[1] == 1:
            stake = np.full(len(found), 0.0 if slopes else 1.0)
            return found[:, 0] - stake * self._utilities[0], stake
        stake = (found[:, 1] - found[:, 0]) / (self._utilities[1] - self._utilities[0])
        base = found[:, 0] - stake * self._utilities[0]
        return np.where(np.abs(base) <= 8 * ROUNDING * np.abs(found).max(1), 0.0, base), stake

    def _probe(self, key: str) -> np.ndarray:
        """[actions, wages, outcomes] of a utility, at a few of each."""
        a, x = self.wage.tensor(self.actions[[0, len(self.actions) // 3, -1]]), self.outcomes.x
        x = x[[0, len(x) // 3, len(x) // 2, -1]]
        wages, repeated = self._wages.repeat_interleave(len(x)), torch.cat([x] * len(self._wages))
        found = self.wage.values(getattr(self.wage.problem, key), a, wages, repeated)
        return found.reshape(len(a), len(self._wages), len(x)).cpu().numpy()

    def _agent_is_additive(self) -> bool:
        found = self._probe("agent")
        for wages in (1, 2):
            base, stake = (x[:, None, None] for x in self._base_and_stake(found[:, :wages, 0]))
            paid = stake * self._utilities[:, None]
            if (stake > 0).all() and (
                np.abs(found - base - paid) <= AGREEMENT * (abs(base) + abs(paid) + abs(found[:, :1]))
            ).all():
                return wages == 1
        raise refusal(
            "a free schedule needs the agent's utility to be u(wage) less, or times, a function of the action."
        )

    def _constant_price(self) -> float | None:
        """What a unit of wage costs a risk-neutral principal; None for any other."""
        found, wages = self._probe("principal"), self._wages.cpu().numpy()
        high, low = wages.argmax(), wages.argmin()
        price = float((found[1, low, 1] - found[1, high, 1]) / (wages[high] - wages[low]))
        paid = price * (wages - wages[0])[:, None]
        if price > 0 and (np.abs(found - found[:, :1] + paid) <= AGREEMENT * (abs(found[:, :1]) + abs(paid))).all():
            return price
        rising = np.unique(wages, return_index=True)[1]
        slopes = np.diff(found[:, rising], axis=1) / np.diff(wages[rising])[:, None]
        blur = AGREEMENT * np.abs(found[:, rising[1:]]) / np.diff(wages[rising])[:, None]
        if (
            not (slopes < 0).any()
            or (slopes > blur).any()
            or (np.diff(slopes, axis=1) > blur[:, 1:] + blur[:, :-1]).any()
        ):
            raise refusal("a free schedule needs a principal whose utility falls with the wage, and is concave in it.")
        return None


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
