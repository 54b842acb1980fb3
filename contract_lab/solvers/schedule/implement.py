"""The cheapest schedule for one action: move the deviations onto the agent's peaks, and the panels onto the kinks."""

from __future__ import annotations

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.forms.schedule import FIRST_DEVIATION
from contract_lab.numerics.rival_peaks import other_peaks
from contract_lab.solvers.convex.kinks import kinks_of, kinks_settled
from contract_lab.solvers.schedule.conditions import Fit, fit_design, newton_moves
from contract_lab.solvers.schedule.design import Design, merged
from contract_lab.solvers.schedule.economy import Economy

NEWTON_ROUNDS, CUTTING_ROUNDS = 10, 60
SAME_PEAK = 0.1  # spacings within which two deviations are one


def implement(economy: Economy, design: Design) -> Fit:
    """Solve for the design's action. Its deviations move by Newton's method, and if that fails, cuts are added."""
    for _ in in_time(range(NEWTON_ROUNDS)):
        fit = fit_design(economy, design)
        if not fit.dual.solved:
            return fit
        design = stepped(economy, fit)
        if is_still(economy, fit, design):
            profitable = profitable_deviations(economy, fit)
            if not len(profitable):
                return fit
            design = design.with_deviations(profitable)
    return _cut(economy, fit)


def stepped(economy: Economy, fit: Fit, change: float = 0.0) -> Design:
    """The design after a Newton step on the deviations, which follow a change of the action, with the fit's kinks."""
    design, deviations = fit.design, fit.design.deviations
    if len(deviations):
        follow, carried = newton_moves(economy, fit)
        limits = 2 * np.array([economy.spacing_at(x) for x in deviations])
        steps = (follow + change * carried)[1 : 1 + len(deviations)].clip(-limits, limits)
        deviations = (deviations + steps).clip(economy.lowest, economy.highest)
    kinks = kinks_of(fit.outcomes, fit.dual.indices, fit.dual.pay)
    return merged(economy, Design(design.a + change, deviations, design.y, kinks), SAME_PEAK)


def is_still(economy: Economy, fit: Fit, after: Design) -> bool:
    """Whether the deviations and the kinks in the wage have stopped moving."""
    deviations, y = fit.design.deviations, fit.design.y[FIRST_DEVIATION:]
    same_peaks = np.count_nonzero(y) == len(after.deviations)
    if not (same_peaks and kinks_settled(economy.outcomes, fit.design.kinks, after.kinks)):
        return False
    order = np.flatnonzero(y)[np.argsort(deviations[y != 0])]
    moves = after.deviations - deviations[order]
    gains = np.abs(moves * fit.gradient[1:][order] / y[order])  # to the agent, from each move
    return bool((gains <= fit.slack / 100).all())


def profitable_deviations(economy: Economy, fit: Fit) -> np.ndarray:
    """The agent's peaks that beat the action."""
    if not len(searched := economy.searched_deviations):
        return np.zeros(0)

    def utility(actions: np.ndarray) -> np.ndarray:
        pieces = np.array_split(actions, 1 + len(actions) * len(fit.outcomes.x) // 2**20)
        tables = (economy.agent_at(piece, fit.outcomes) for piece in pieces)
        return np.concatenate([base + weights @ fit.dual.pay.utility for base, weights in tables])

    scan = np.union1d(searched, (searched[1:] + searched[:-1]) / 2)
    peaks = other_peaks(utility, scan, fit.design.a)
    return peaks.places[peaks.gains > fit.slack]


def _cut(economy: Economy, fit: Fit) -> Fit:
    """Add the agent's better peaks as rows that stay put, until none is left. Slow and sure, for when many bind."""
    for done in in_time(range(CUTTING_ROUNDS)):
        profitable, kinks = profitable_deviations(economy, fit), kinks_of(fit.outcomes, fit.dual.indices, fit.dual.pay)
        # A kink that carries no weight may wander for ever.
        if not len(profitable) and (done > NEWTON_ROUNDS or kinks_settled(economy.outcomes, fit.design.kinks, kinks)):
            break
        fit = fit_design(economy, merged(economy, fit.design, 0.0).with_deviations(profitable)._replace(kinks=kinks))
        if not fit.dual.solved:
            break
    return fit
