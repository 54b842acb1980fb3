"""The Lagrangian's slope and curvature in a schedule's few unknowns: the action, the deviations and the multipliers.

The wages maximise it, so they drop out of the slope and add one term to the curvature. Slopes in an action are exact,
and higher derivatives are their differences over a short step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.schedule import FIRST_DEVIATION, FIRST_ORDER
from contract_lab.model.outcome_grids import Outcomes
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.solvers.convex.dual import EXACT_ROWS, Dual, solve_dual
from contract_lab.solvers.schedule.design import LEAST_MASS, Design, Program, program_of
from contract_lab.solvers.schedule.economy import Economy, Local

ACTION_STEP = 3e-5  # of the spacing of actions; balances the differences' own error against rounding


class Fit(NamedTuple):
    """A design whose multipliers have been solved for. The unknowns are its actions and then its multipliers."""

    design: Design
    outcomes: Outcomes
    dual: Dual
    impossible: bool  # the dual has fallen below what even the highest wage leaves, so no schedule meets the rows
    u2: float
    slack: float  # a gain to the agent too small to count
    gradient: np.ndarray
    hessian: np.ndarray
    terms: float  # the sizes of the terms of the slope in the action, summed


def fit_design(economy: Economy, design: Design, goal: float = EXACT_ROWS) -> Fit:
    outcomes, stencil = economy.outcomes.split(design.kinks), _stencil(economy, design.actions)
    values, slopes = economy.local(stencil.ravel(), outcomes)
    program = program_of(economy, design, outcomes, values, slopes)
    start = design.y * program.signs
    dual = solve_dual(program.rows, program.payer, np.where(program.rows.equal, start, start.clip(0)), goal=goal)
    design = design._replace(y=dual.y * program.signs)
    if economy.price is None:
        values, slopes = economy.local(stencil.ravel(), outcomes, dual.pay.wage)
    else:
        values = values._replace(payoff=values.payoff - economy.price * (dual.pay.wage - economy.typical_wage))
    by_point = (Local(*(x.reshape(*stencil.shape, *x.shape[1:]) for x in local)) for local in (values, slopes))
    mass, utility = program.payer.mass, dual.pay.utility
    u2 = float(values.base[0] + values.factor[0] * (mass @ utility))
    marginal = float(values.factor[0] * (mass @ np.abs(slopes.log_mass[0] * (utility - mass @ utility))))
    slack = economy.settings.tolerance * marginal * economy.size_at(design.a) / 100
    slack += 2 * ROUNDING * (abs(u2) + abs(float(values.base[0])))
    impossible = not dual.solved and dual.bound < program.payer.least_value
    return Fit(design, outcomes, dual, impossible, u2, slack, *_expand(design, program, dual, stencil, *by_point))


def _stencil(economy: Economy, actions: np.ndarray) -> np.ndarray:
    """[3, actions] each action, a step above and a step below. Steps shrink near a bound, where a cost may bend."""
    spacing = np.array([economy.spacing_at(a) for a in actions])
    room = np.minimum(actions - economy.lowest, economy.highest - actions)
    step = ACTION_STEP * room.clip(spacing / 100, spacing)
    return np.stack([actions, actions + step, actions - step]).clip(economy.lowest, economy.highest)


def _differences(stencil: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and second differences along the stencil. On a bound the second is given as 0."""
    above, below = stencil[1] - stencil[0], stencil[0] - stencil[2]
    second = 2 * ((values[1] - values[0]) / above - (values[0] - values[2]) / below) / (above + below)
    return (values[1] - values[2]) / (above + below), np.where(above * below > 0, second, 0.0)


def _expand(
    design: Design, program: Program, dual: Dual, stencil: np.ndarray, values: Local, slopes: Local
) -> tuple[np.ndarray, np.ndarray, float]:
    count, y, mass, utility = stencil.shape[1], design.y, np.exp(values.log_mass), dual.pay.utility
    level, first_order_y, deviation_y = y.sum() - y[FIRST_ORDER], y[FIRST_ORDER], y[FIRST_DEVIATION:]
    # The slopes in the action of the agent's utility, [3, actions], and of the principal's, [3].
    mean_utility, mean_payoff = float(mass[0, 0] @ utility), float(mass[0, 0] @ values.payoff[0, 0])
    rates = slopes.factor[..., None] + values.factor[..., None] * slopes.log_mass
    rise = slopes.base + slopes.factor * mean_utility + (mass * rates) @ (utility - mean_utility)
    gains = mass[:, 0] * (slopes.payoff[:, 0] + slopes.log_mass[:, 0] * (values.payoff[:, 0] - mean_payoff))
    bend, third = _differences(stencil, rise)
    terms = np.array([gains[0].sum(), level * rise[0, 0], first_order_y * bend[0]])
    gradient = np.concatenate([[terms.sum()], -deviation_y * rise[0, 1:], dual.slack * program.signs])
    hessian = np.zeros((len(gradient),) * 2)
    hessian[0, 0] = _differences(stencil[:, 0], gains.sum(1))[0] + level * bend[0] + first_order_y * third[0]
    hessian[0, count:] = np.where(np.arange(len(y)) == FIRST_ORDER, bend[0], rise[0, 0])
    deviations = np.arange(1, count)
    hessian[deviations, deviations], hessian[deviations, count + 1 + deviations] = -deviation_y * bend[1:], -rise[0, 1:]
    hessian += np.triu(hessian, 1).T
    # How each unknown moves the index of each outcome.
    relative = np.exp(values.log_mass[:, 0] - values.log_mass[0, 0]) * rates[:, 0]
    own = (
        level * rates[0, 0]
        + first_order_y * _differences(stencil[:, 0], relative)[0]
        - dual.indices * slopes.log_mass[0, 0]
    )
    others = -deviation_y[:, None] * mass[0, 1:] * rates[0, 1:]
    ratios = np.vstack([own, others / np.maximum(mass[0, 0], LEAST_MASS), program.rows.ratios * program.signs[:, None]])
    weights = np.vstack([own * mass[0, 0], others, program.rows.weights * program.signs[:, None]])
    hessian += program.payer.curvature(dual.pay, weights, ratios)
    return gradient, hessian, float(np.abs(terms).sum() + np.abs(gains[0]).sum()) + TINY


def newton_moves(economy: Economy, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step on the deviations, which seek the agent's peaks, and on the multipliers; and their slopes in a."""
    deviations, count = fit.design.deviations, 1 + len(fit.design.deviations)
    push = fit.gradient[1:count]
    held = ((deviations <= economy.lowest) & (push >= 0)) | ((deviations >= economy.highest) & (push <= 0))
    free = np.concatenate([[False], ~held & (fit.design.y[FIRST_DEVIATION:] > 0), fit.design.y != 0])
    matrix, moves = fit.hessian[free][:, free], np.zeros((len(free), 2))
    scale = np.where(matrix.diagonal() != 0, np.abs(matrix.diagonal()) ** -0.5, 1.0)[:, None]
    sides = scale * np.column_stack([fit.gradient, fit.hessian[0]])[free]
    balanced = matrix * scale * scale.T + ROUNDING * np.eye(len(scale))
    if np.isfinite(balanced).all() and np.isfinite(sides).all():
        moves[free] = -scale * np.linalg.lstsq(balanced, sides, rcond=ROUNDING)[0]
    return moves[:, 0], moves[:, 1]
