"""The action at which the principal's value stops rising, by Newton's method inside a bracket."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.forms.schedule import FIRST_DEVIATION, FIRST_ORDER
from contract_lab.numerics.tolerances import TINY
from contract_lab.solvers.schedule.conditions import Fit, fit_design, newton_moves
from contract_lab.solvers.schedule.design import Design, merged
from contract_lab.solvers.schedule.economy import Economy
from contract_lab.solvers.schedule.implement import implement, is_still, profitable_deviations, stepped
from contract_lab.solvers.schedule.scan import CANDIDATES

JOINT_STEPS, BRACKETED_STEPS = 8, 80
CLOSED = 1e-4  # of the tolerance: a bracket this narrow holds a corner of the value


class Polished(NamedTuple):
    fit: Fit
    arrived: bool
    steps: int


def polish(economy: Economy, design: Design) -> Polished:
    """Climb from a design to a peak of the principal's value.

    The action, the deviations and the multipliers first move together. If that does not settle, each action is
    implemented in full before the next.
    """
    if not economy.actions.has_choice:
        fit = implement(economy, design)
        return Polished(fit, fit.dual.solved, 1)
    budget, good = economy.settings.outer_steps, design
    for step in in_time(range(min(JOINT_STEPS, budget))):
        fit = fit_design(economy, design)
        if not fit.dual.solved:
            break
        change, arrived = _newton_change(economy, fit)
        good, design = fit.design, stepped(economy, fit, change)
        if arrived and is_still(economy, fit, design):
            profitable = profitable_deviations(economy, fit)
            if not len(profitable):
                return Polished(fit, True, step + 1)
            design = design.with_deviations(profitable)
    if step + 1 >= budget:
        return Polished(fit, False, budget)
    found = _bracketed(economy, good, min(BRACKETED_STEPS, budget - step - 1))
    return found._replace(steps=found.steps + step + 1)


def _newton_change(economy: Economy, fit: Fit) -> tuple[float, bool]:
    """Newton's step in the action, and whether it is negligible."""
    a, (follow, carried) = fit.design.a, newton_moves(economy, fit)
    rise, bend = fit.gradient[0] + fit.hessian[0] @ follow, fit.hessian[0, 0] + fit.hessian[0] @ carried
    moves = economy.actions.principals_moves(a, fit.design.y[FIRST_ORDER])
    if not all(moves) and not moves.gain(rise):
        return 0.0, True
    reach, goal = (economy.highest - economy.lowest) / (CANDIDATES - 1), economy.settings.tolerance / 10
    change = float(np.clip(np.nan_to_num(rise / (abs(bend) + TINY)), -reach, reach))
    arrived = abs(fit.gradient[0]) <= goal * fit.terms and abs(change) <= goal * economy.size_at(a)
    return max(economy.lowest - a, min(change, economy.highest - a)), bool(arrived)


def _bracketed(economy: Economy, design: Design, steps: int) -> Polished:
    ends: dict[bool, Fit] = {}  # by whether the best action lies above
    good: Fit | None = None
    for step in in_time(range(steps)):
        fit, change = implement(economy, design), math.nan
        if fit.dual.solved:
            good, (change, arrived) = fit, _newton_change(economy, fit)
            if arrived:
                return Polished(fit, arrived, step + 1)
        if good is None:
            return Polished(fit, False, step + 1)
        ends[bool(fit.gradient[0] > 0) if fit.dual.solved else fit.design.a < good.design.a] = fit
        target = fit.design.a + change
        if len(ends) == 2:
            low, high = ends[True], ends[False]
            if high.design.a - low.design.a <= CLOSED * economy.settings.tolerance * economy.size_at(good.design.a):
                return Polished(_at_a_corner(economy, low, high), True, step + 1)
            target = target if low.design.a < target < high.design.a else (low.design.a + high.design.a) / 2
        elif math.isnan(target):
            target = (fit.design.a + good.design.a) / 2
        design = stepped(economy, good, target - good.design.a)._replace(a=target)
    return Polished(good or fit, False, steps)


def _at_a_corner(economy: Economy, low: Fit, high: Fit) -> Fit:
    """The fit at a corner of the value, with the mix of both sides' multipliers under which its slope is 0."""
    kept = low if low.dual.solved else high
    if not low.gradient[0] > 0 > high.gradient[0]:
        return kept
    share = low.gradient[0] / (low.gradient[0] - high.gradient[0])
    first, second = (1 - share) * low.design.y, share * high.design.y
    shared = first[:FIRST_DEVIATION] + second[:FIRST_DEVIATION]
    y = np.concatenate([shared, first[FIRST_DEVIATION:], second[FIRST_DEVIATION:]])
    mixed = kept.design._replace(deviations=np.append(low.design.deviations, high.design.deviations), y=y)
    fit = fit_design(economy, merged(economy, mixed, 0.0), goal=math.inf)
    return fit._replace(dual=fit.dual._replace(error=kept.dual.error))  # the wages are those of both sides
