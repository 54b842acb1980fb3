"""The cheapest schedule for one action: move the rivals onto the agent's peaks, and the panels onto the kinks."""

from __future__ import annotations

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.forms.schedule import FIRST_RIVAL
from contract_lab.numerics.peaks import other_peaks
from contract_lab.solvers.convex.kinks import kinks_of, kinks_settled
from contract_lab.solvers.schedule.conditions import Fit, fit_design, followers
from contract_lab.solvers.schedule.design import Design, merged
from contract_lab.solvers.schedule.economy import Economy

NEWTON_ROUNDS, CUTTING_ROUNDS = 10, 60
SAME_PEAK = 0.1  # spacings within which two rivals are one
STILL = 1e-5  # spacings; the direction of a shorter move is rounding


def implement(economy: Economy, design: Design) -> Fit:
    """The rivals move by Newton's method, for as long as that may settle."""
    for _ in in_time(range(NEWTON_ROUNDS)):
        fit = fit_design(economy, design)
        if not fit.dual.solved:
            return fit
        design = stepped(economy, fit)
        if is_still(economy, fit, design):
            tempting = temptations(economy, fit)
            if not len(tempting):
                return fit
            design = design.with_rivals(tempting)
    return _cut(economy, fit)


def stepped(economy: Economy, fit: Fit, change: float = 0.0) -> Design:
    """The design after a Newton step on the rivals, which follow a change of the action. Its kinks are the fit's."""
    design, count = fit.design, 1 + len(fit.design.rivals)
    follow, carried = followers(economy, fit)
    move, push = follow + change * carried, fit.gradient[1:count]
    limits = 2 * np.array([economy.spacing_at(x) for x in design.rivals])
    # A rival goes where the agent's utility rises, whatever the curvature.
    wrong_way = (follow[1:count] * push > 0) & (np.abs(follow[1:count]) > STILL * limits)
    rivals = design.rivals + np.where(wrong_way, -np.sign(push) * limits / 4, move[1:count].clip(-limits, limits))
    y = design.y + move[count:] * (np.abs(move[count:]) <= 0.5 * np.abs(design.y)).all()
    kinks = kinks_of(fit.outcomes, fit.dual.indices, fit.dual.pay)
    return merged(economy, Design(design.a + change, rivals.clip(economy.lowest, economy.highest), y, kinks), SAME_PEAK)


def is_still(economy: Economy, fit: Fit, after: Design) -> bool:
    """Whether the rivals and the kinks in the wage have stopped moving."""
    rivals, y = fit.design.rivals, fit.design.y[FIRST_RIVAL:]
    if np.count_nonzero(y) != len(after.rivals) or not kinks_settled(economy.outcomes, fit.design.kinks, after.kinks):
        return False
    order = np.flatnonzero(y)[np.argsort(rivals[y != 0])]
    gains = np.abs((after.rivals - rivals[order]) * fit.gradient[1:][order] / y[order])  # to the agent, from each move
    return bool((gains <= fit.slack / 100).all())


def temptations(economy: Economy, fit: Fit) -> np.ndarray:
    """The agent's peaks that beat the action."""
    if not len(economy.deviations):
        return np.zeros(0)

    def utility(actions: np.ndarray) -> np.ndarray:
        pieces = np.array_split(actions, 1 + len(actions) * len(fit.outcomes.x) // 2**20)
        tables = (economy.agent_at(piece, fit.outcomes) for piece in pieces)
        return np.concatenate([base + weights @ fit.dual.pay.utility for base, weights in tables])

    scan = np.union1d(economy.deviations, (economy.deviations[1:] + economy.deviations[:-1]) / 2)
    peaks = other_peaks(utility, scan, fit.design.a)
    return peaks.places[peaks.gains > fit.slack]


def _cut(economy: Economy, fit: Fit) -> Fit:
    """Add the agent's better peaks as rows that stay put, until none is left. Slow and sure, for when many bind."""
    for done in in_time(range(CUTTING_ROUNDS)):
        tempting, kinks = temptations(economy, fit), kinks_of(fit.outcomes, fit.dual.indices, fit.dual.pay)
        # A kink that carries no weight may wander for ever.
        if not len(tempting) and (done > NEWTON_ROUNDS or kinks_settled(economy.outcomes, fit.design.kinks, kinks)):
            break
        fit = fit_design(economy, merged(economy, fit.design, 0.0).with_rivals(tempting)._replace(kinks=kinks))
        if not fit.dual.solved:
            break
    return fit
