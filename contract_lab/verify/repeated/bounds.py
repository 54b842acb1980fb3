"""Prove a bound on every long-term contract from multipliers, with the user's functions.

Let D(λ) be the most that u1 + λ u2 can be from a date on. It is convex, so its chords lie above it. Weak duality then
bounds it a period earlier, for any incentive multipliers that are not negative, so nothing here trusts the solver.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.promises import Ceiling, Stage
from contract_lab.core.repeated import Terms
from contract_lab.forms.finite.menu import ScheduleMenu
from contract_lab.forms.premises import Premise
from contract_lab.forms.repeated.claim import Proof, RepeatedProposal
from contract_lab.forms.repeated.promises import imitates, most_unpaid_cost, promise_range
from contract_lab.forms.repeated.stage import utility_of
from contract_lab.verify.dual_bound import separable_gain

PLAN_SCAN_RATIO = 10.0  # coarse, since a wage that is right gains nothing at any trial
TERM_ROUNDING = 1e-15  # of the terms of a sum


def dual_ceilings(
    menu: ScheduleMenu, premise: Premise, stage: Stage, terms: Terms, proposal: RepeatedProposal
) -> list[Ceiling]:
    """Each date's ceiling: a bound if the premise is established, and infinite where nothing is known."""
    proofs = proposal.proofs
    impossible = [action for action, mix in proposal.beaten_by.items() if imitates(menu, stage, action, mix)]
    surpluses = _surpluses(menu, premise, stage, proofs)
    low, high = promise_range(menu, stage)

    def step(date: int, proof: Proof, after: Ceiling, surplus: np.ndarray) -> np.ndarray:
        annuity = terms.annuity(date)  # a reward is a promise with this period's cost added back
        rewards = annuity * low + most_unpaid_cost(menu, stage), annuity * high + stage.mean_cost.min()
        mu = proof.mu.clip(0) * menu.is_open
        bounds = _lagrangians(
            stage, proof.ceiling.multiplier, mu, after, surplus + terms.discount * after.height, rewards
        )
        return np.delete(np.nan_to_num(bounds, nan=math.inf, posinf=math.inf), impossible, 1).max(1)

    if terms.periods is None:
        claim = proofs[0].ceiling
        # One period is a monotone contraction, so what it adds to the claim, for ever, leaves an upper bound.
        excess = np.max(step(0, proofs[0], claim, surpluses[0]) - claim.height, initial=0.0) * terms.annuity()
        return [_rounded_up(claim._replace(height=claim.height + excess), terms)]
    dates = [proofs[-1].ceiling._replace(height=np.zeros(len(proofs[-1].wage)))]
    for date in reversed(range(terms.periods)):
        dates.append(proofs[date].ceiling._replace(height=step(date, proofs[date], dates[-1], surpluses[date + 1])))
    return [_rounded_up(ceiling, terms) for ceiling in dates[:0:-1]]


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
