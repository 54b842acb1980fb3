"""Prove a bound on every long-term contract from multipliers, with the user's functions.

Let D(λ) be the most that u1 + λ u2 can be from a date on. It is convex, so its chords lie above it. Weak duality then
bounds it a period earlier, for any incentive multipliers that are not negative, so nothing here trusts the solver.
An outside option only narrows the promises that may follow, and a bound on the value bounds that range too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.commitment import agent_stays, not_ruled_out
from contract_lab.core.promises import NOTHING_OWED, Ceiling, Promises, Stage, widened
from contract_lab.core.repeated import Terms
from contract_lab.forms.finite.menu import ScheduleMenu
from contract_lab.forms.premises import Premise
from contract_lab.forms.repeated.claim import Proof, RepeatedProposal
from contract_lab.forms.repeated.promises import imitates, most_unpaid_cost, promise_range
from contract_lab.forms.repeated.stage import utility_of
from contract_lab.verify.dual_bound import separable_gain

PLAN_SCAN_RATIO = 10.0  # coarse, since a wage that is right gains nothing at any trial
TERM_ROUNDING = 1e-15  # of the terms of a sum


class UpperBound(NamedTuple):
    """What no contract can beat, if the premise is established and nobody renegotiates."""

    ceilings: list[Ceiling]  # by date, and infinite where nothing is known
    first_promises: Promises | None  # all that can be kept; None if some date has no promise that the rules allow


class Duality:
    """Works out the bound that a proposal's multipliers prove."""

    def __init__(
        self, menu: ScheduleMenu, premise: Premise, stage: Stage, terms: Terms, proposal: RepeatedProposal
    ) -> None:
        self.menu, self.stage, self.terms, self.proofs = menu, stage, terms, proposal.proofs
        self.impossible = [action for action, mix in proposal.beaten_by.items() if imitates(menu, stage, action, mix)]
        self.surpluses = _surpluses(menu, premise, stage, self.proofs)
        self.one_period = promise_range(menu, stage)

    def by_date(self) -> UpperBound:
        """Step back from the last period, and cut each date's ceiling to the promises that it does not rule out."""
        after = self.proofs[-1].ceiling._replace(height=np.zeros(len(self.proofs[-1].wage)))
        later, ceilings = NOTHING_OWED, list[Ceiling]()
        for date in reversed(range(len(self.proofs) - 1)):
            proof = self.proofs[date]
            ceiling = proof.ceiling._replace(height=self._step(proof, after, self.surpluses[date + 1], later))
            ceilings.insert(0, _rounded_up(ceiling, self.terms))
            allowed, kept = not_ruled_out(ceiling, self.stage, self.terms, date), self._kept(later)
            after, later = ceiling.cut(allowed), allowed.meet(kept)
            if date and self._is_empty(later):
                return UpperBound([], None)
        return UpperBound(ceilings, kept)

    def for_ever(self, sustained: Promises | None) -> UpperBound:
        """Each proof bounds the contracts whose promises stay in its range, and so narrows the range that is known.

        `sustained` spans the next promises of a policy that is known to break no rule.
        """
        known, ceilings = agent_stays(self.terms), []
        for proof, surplus in zip(self.proofs, self.surpluses, strict=True):
            if self._is_empty(self._feasible(known)):
                break
            ceiling = self._endless_ceiling(proof, surplus, proof.allowed)
            if not self._covers_every_contract(proof.allowed, ceiling, known, sustained):
                ceiling = self._endless_ceiling(proof, surplus, known)
            known, ceilings = known.meet(not_ruled_out(ceiling, self.stage, self.terms, 0)), [ceiling]
        later = self._feasible(known)
        return UpperBound([], None) if self._is_empty(later) else UpperBound(ceilings, self._kept(later))

    def _covers_every_contract(
        self, allowed: Promises, ceiling: Ceiling, known: Promises, sustained: Promises | None
    ) -> bool:
        """Whether no contract makes a promise outside `allowed`, given the ceiling of those that stay inside.

        If one did, some lottery between it and a contract inside would just reach an end of the range. That lottery
        breaks no rule and lies under the ceiling, so it cannot reach an end that the ceiling rules out.
        """
        if allowed.holds(known):
            return True
        implied = not_ruled_out(ceiling, self.stage, self.terms, 0)
        shut_below = allowed.low <= known.low or allowed.low < implied.low
        shut_above = allowed.high >= known.high or allowed.high > implied.high
        return shut_below and shut_above and sustained is not None and allowed.holds(sustained.meet(known))

    def _endless_ceiling(self, proof: Proof, surplus: np.ndarray, allowed: Promises) -> Ceiling:
        """Within a fixed range one period is a monotone contraction. What it adds to the claim, for ever, is enough."""
        claim = proof.ceiling
        heights = self._step(proof, claim.cut(allowed), surplus, self._feasible(allowed))
        excess = np.max(heights - claim.height, initial=0.0) * self.terms.annuity()
        return _rounded_up(claim._replace(height=claim.height + excess), self.terms)

    def _step(self, proof: Proof, after: Ceiling, surplus: np.ndarray, later: Promises) -> np.ndarray:
        """The heights a period before `after`, where the next promises are among `later`."""
        stage, (low, high) = self.stage, self._kept(later)
        # A reward is a promise with this period's cost added back.
        rewards = low + most_unpaid_cost(self.menu, stage), high + stage.mean_cost.min()
        mu, values = proof.mu.clip(0) * self.menu.is_open, surplus + self.terms.discount * after.height
        bounds = _lagrangians(stage, proof.ceiling.multiplier, mu, after, values, rewards)
        return np.delete(np.nan_to_num(bounds, nan=math.inf, posinf=math.inf), self.impossible, 1).max(1)

    def _kept(self, later: Promises) -> Promises:
        """The promises that can be kept if the next one is among `later`."""
        (low, high), discount = self.one_period, self.terms.discount
        return Promises(low + discount * later.low, high + discount * later.high)

    def _feasible(self, allowed: Promises) -> Promises:
        """Those of the allowed promises that an endless contract can keep within the wage's bounds."""
        return allowed.meet(Promises(*(self.terms.annuity() * end for end in self.one_period)))

    def _is_empty(self, promises: Promises) -> bool:
        return promises.low == math.inf or widened(self.stage, *promises).empty


def _rounded_up(ceiling: Ceiling, terms: Terms) -> Ceiling:
    """A steep line's height is a large sum, whose rounding would show once the promise's part is taken off."""
    height = ceiling.height + TERM_ROUNDING * terms.annuity() * np.abs(ceiling.height)
    return ceiling._replace(height=np.nan_to_num(height, nan=math.inf, posinf=math.inf))


def _surpluses(menu: ScheduleMenu, premise: Premise, stage: Stage, proofs: list[Proof]) -> list[np.ndarray]:
    """For each date and multiplier, at least the most that multiplier * utility - price * wage can be."""
    listed = np.concatenate([proof.ceiling.multiplier for proof in proofs])
    distinct, first, position = np.unique(listed, return_index=True, return_inverse=True)
    multiplier = menu.wage.tensor(distinct)[:, None]
    bounds = menu.model.batch.contract[menu.lane]
    wage = bounds.clamp(menu.wage.tensor(np.concatenate([proof.wage for proof in proofs])[first])[:, None])

    def terms(trials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        utility = utility_of(menu, trials.flatten()).reshape(trials.shape)
        gain, bill = torch.where(multiplier == 0, 0.0, multiplier * utility), stage.price * trials
        return gain - bill, (gain.abs() + bill.abs()).nan_to_num(0.0, 0.0), utility

    most = terms(wage[None])[0][0, :, 0] + separable_gain(terms, wage, bounds, premise, PLAN_SCAN_RATIO).gain
    return np.split(most.cpu().numpy()[position], np.cumsum([len(proof.wage) for proof in proofs])[:-1])


def _lagrangians(
    stage: Stage,
    multiplier: np.ndarray,
    mu: np.ndarray,
    after: Ceiling,
    values: np.ndarray,
    rewards: tuple[float, float],
) -> np.ndarray:
    """[points, actions] bounds on D where the action is taken. `values` bound an outcome's, on `after`'s grid."""
    chances, cost, grid = stage.chances, stage.mean_cost, after.multiplier
    if not (np.diff(grid) > 0).all():
        return np.full(mu.shape[:2], math.inf)
    shift = np.einsum("pab,abx->pax", mu, chances[:, None] - chances, optimize=True)
    own = multiplier[:, None, None] + np.where(chances > 0, shift / chances, 0.0)
    total = np.where(chances > 0, chances * np.interp(own, grid, values), 0.0)
    # Beyond the grid, a value falls at least as fast as the lowest reward says, and rises no faster than the highest.
    below, above = (shift - chances * (end - multiplier[:, None, None]) for end in grid[[0, -1]])
    rounding = TERM_ROUNDING * (mu.sum(2, keepdims=True) * chances + mu @ chances)
    for excess, reward in ((-below, -rewards[0]), (above, rewards[1])):
        total += np.where(excess > (rounding if math.isinf(reward) else 0.0), excess * reward, 0.0)
    incentive_costs = np.einsum("pab,ab->pa", mu, cost[:, None] - cost)
    return stage.mean_revenue + total.sum(2) - multiplier[:, None] * cost - incentive_costs
