"""A schedule as a few numbers, and the rows of the convex program that it solves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.schedule import FIRST_ORDER, FIRST_RIVAL, Multipliers, Wages
from contract_lab.model.outcome_grids import NO_KINKS, Kinks, Outcomes
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.convex.dual import Rows
from contract_lab.solvers.convex.kinks import kinks_of
from contract_lab.solvers.convex.pay import Pay, Payer
from contract_lab.solvers.schedule.economy import Economy, Local

LEAST_MASS = 1e-130  # under the action, in a likelihood ratio, whose square must stay finite


class Design(NamedTuple):
    """The wage at any outcome follows from these by Holmström's condition."""

    a: float
    rivals: np.ndarray  # [J] the agent's other peaks that bind
    y: np.ndarray  # [2 + J]
    kinks: Kinks = NO_KINKS

    @property
    def actions(self) -> np.ndarray:
        return np.append(self.a, self.rivals)

    @property
    def multipliers(self) -> Multipliers:
        return Multipliers(self.actions, self.y)

    def with_rivals(self, rivals: np.ndarray) -> Design:
        return self._replace(rivals=np.append(self.rivals, rivals), y=np.append(self.y, 0 * rivals))


class Program(NamedTuple):
    rows: Rows
    payer: Payer
    signs: np.ndarray  # [rows] 1, but -1 for a first-order condition that only bounds the slope above, and 0 for none


def program_at(
    economy: Economy, a: float, outcomes: Outcomes, own: tuple[Local, Local], others: tuple[np.ndarray, np.ndarray]
) -> Program:
    """`own` holds the values and slopes at `a` alone, and `others` each deviation's base and weights."""
    (log_mass, base, stake, worth), (score, base_slope, stake_slope, _) = own
    mass, takes_part = np.exp(log_mass), economy.reservation is not None
    signs = np.ones(FIRST_RIVAL + len(others[0]))
    down, up = economy.actions.agents_moves(a)
    signs[FIRST_ORDER] = sign = 1.0 if down else -1.0 if up else 0.0
    first = np.stack([np.full_like(mass, stake * takes_part), sign * (stake_slope + stake * score)])
    rows = Rows(
        weights=np.concatenate([first * mass, stake * mass - others[1]]),
        ratios=np.concatenate([first, stake - others[1] / np.maximum(mass, LEAST_MASS)]),
        needed=np.concatenate(
            [[((economy.reservation or 0.0) - base) * takes_part, -sign * base_slope], others[0] - base]
        ),
        equal=np.zeros(len(signs), bool),
        rounding=ROUNDING / 4 * abs(base) * (np.arange(len(signs)) != FIRST_ORDER),
    )
    rows.equal[FIRST_ORDER] = down and up
    return Program(rows, economy.payer(a, outcomes, mass, worth), signs)


def program_of(economy: Economy, design: Design, outcomes: Outcomes, values: Local, slopes: Local) -> Program:
    """`values` and `slopes` start with those at the design's actions."""
    rivals = slice(1, 1 + len(design.rivals))
    others = values.base[rivals], values.stake[rivals, None] * np.exp(values.log_mass[rivals])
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
        pay.wage, pay.utility_slope > 0, pay.inverse_marginal <= curve.ends[0], pay.pools, float(curve.knots.wage[0])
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
    """Without the rivals that do not bind, and with those less than `within` spacings apart joined into one."""
    joined: list[list[float]] = []
    for position, weight in sorted(zip(design.rivals.tolist(), design.y[FIRST_RIVAL:].tolist(), strict=True)):
        if weight > 0 and joined and position - joined[-1][0] <= within * economy.spacing_at(position):
            joined[-1][1] += weight
            joined[-1][0] += (position - joined[-1][0]) * weight / joined[-1][1]
        elif weight > 0:
            joined.append([position, weight])
    rivals, weights = np.reshape(joined, (-1, 2)).T
    return design._replace(rivals=rivals, y=np.append(design.y[:FIRST_RIVAL], weights))
