"""A schedule as a few numbers, and the rows of the convex program that it solves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.schedule import FIRST_DEVIATION, FIRST_ORDER, PARTICIPATION, Multipliers, Wages
from contract_lab.model.outcome_grids import NO_KINKS, Kinks, Outcomes
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.convex.dual import Rows
from contract_lab.solvers.convex.kinks import kinks_of
from contract_lab.solvers.convex.pay import Pay, Payer
from contract_lab.solvers.schedule.economy import Economy, Local

LEAST_MASS = 1e-130  # under the action, in a likelihood ratio, whose square must stay finite


class Design(NamedTuple):
    """An action, its binding deviations and multipliers, from which Holmström's condition gives every wage."""

    a: float
    deviations: np.ndarray  # [J] the agent's other peaks that bind
    y: np.ndarray  # [2 + J]
    kinks: Kinks = NO_KINKS

    @property
    def actions(self) -> np.ndarray:
        return np.append(self.a, self.deviations)

    @property
    def multipliers(self) -> Multipliers:
        return Multipliers(self.actions, self.y)

    def with_deviations(self, deviations: np.ndarray) -> Design:
        return self._replace(deviations=np.append(self.deviations, deviations), y=np.append(self.y, 0 * deviations))


class Program(NamedTuple):
    rows: Rows
    payer: Payer
    signs: np.ndarray  # [rows] 1, but -1 for a first-order condition that only bounds the slope above, and 0 for none


def program_at(
    economy: Economy, a: float, outcomes: Outcomes, own: tuple[Local, Local], others: tuple[np.ndarray, np.ndarray]
) -> Program:
    """The convex program that implements `a`.

    `own` holds the values and slopes at `a` alone, and `others` each deviation's base and weights.
    """
    (log_mass, base, factor, payoff), (score, base_slope, factor_slope, _) = own
    mass, takes_part = np.exp(log_mass), economy.reservation is not None
    signs = np.ones(FIRST_DEVIATION + len(others[0]))
    down, up = economy.actions.agents_moves(a)
    signs[FIRST_ORDER] = sign = 1.0 if down else -1.0 if up else 0.0
    weights, ratios = np.empty((2, len(signs), len(mass)))
    ratios[PARTICIPATION], ratios[FIRST_ORDER] = factor * takes_part, sign * (factor_slope + factor * score)
    ratios[FIRST_DEVIATION:] = factor - others[1] / np.maximum(mass, LEAST_MASS)
    weights[:FIRST_DEVIATION], weights[FIRST_DEVIATION:] = ratios[:FIRST_DEVIATION] * mass, factor * mass - others[1]
    needed = np.array([((economy.reservation or 0.0) - base) * takes_part, -sign * base_slope, *(others[0] - base)])
    rows = Rows(weights, ratios, needed, np.zeros(len(signs), bool), np.full(len(signs), ROUNDING / 4 * abs(base)))
    rows.equal[FIRST_ORDER], rows.rounding[FIRST_ORDER] = down and up, 0.0
    return Program(rows, economy.payer(a, outcomes, mass, payoff), signs)


def program_of(economy: Economy, design: Design, outcomes: Outcomes, values: Local, slopes: Local) -> Program:
    """The convex program of a design. `values` and `slopes` start with those at its actions."""
    deviations = slice(1, 1 + len(design.deviations))
    others = values.base[deviations], values.factor[deviations, None] * np.exp(values.log_mass[deviations])
    return program_at(economy, design.a, outcomes, (row_of(values, 0), row_of(slopes, 0)), others)


def row_of(local: Local, row: int) -> Local:
    return Local(*(x[row] for x in local))


def pay_on(economy: Economy, design: Design, outcomes: Outcomes) -> tuple[np.ndarray, Pay]:
    """The design's index and schedule at any outcomes."""
    rows, payer, signs = program_of(economy, design, outcomes, *economy.likelihoods(design.actions, outcomes))
    index = (design.y * signs) @ rows.ratios
    return index, payer(index)


def wages_at(economy: Economy, design: Design, outcomes: Outcomes) -> Wages:
    pay, curve = pay_on(economy, design, outcomes)[1], economy.curve
    return Wages(
        pay.wage,
        pay.utility_slope > 0,
        np.array([curve.lowest, *curve.kinks, curve.highest]),
        pay.pools,
        float(curve.knots.wage[0]),
    )


def fitted_to(economy: Economy, design: Design, base: Outcomes) -> Outcomes:
    """Another grid, with panels that end at the design's kinks. On one signal those are already known."""
    if base.signals == 1:
        return base.split(design.kinks)
    outcomes = base
    for _ in range(2 * bool(len(design.kinks.place))):
        outcomes = base.split(kinks_of(outcomes, *pay_on(economy, design, outcomes)))
    return outcomes


def merged(economy: Economy, design: Design, within: float) -> Design:
    """Drop the deviations that do not bind, and join those that are less than `within` spacings apart."""
    joined: list[list[float]] = []
    for position, weight in sorted(zip(design.deviations.tolist(), design.y[FIRST_DEVIATION:].tolist(), strict=True)):
        if weight > 0 and joined and position - joined[-1][0] <= within * economy.spacing_at(position):
            joined[-1][1] += weight
            joined[-1][0] += (position - joined[-1][0]) * weight / joined[-1][1]
        elif weight > 0:
            joined.append([position, weight])
    deviations, weights = np.reshape(joined, (-1, 2)).T
    return design._replace(deviations=deviations, y=np.append(design.y[:FIRST_DEVIATION], weights))
