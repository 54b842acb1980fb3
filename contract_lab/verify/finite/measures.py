"""Measure one of finitely many actions under one contract: every deviation and every constraint."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import NOBODY, Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.numerics.tolerances import ROUNDING, TINY

# Each entry is moved by this share of itself, to see how much of a value the contract accounts for.
ENTRY_STRETCH = 0.01


class Measured(NamedTuple):
    """One action under one contract."""

    rows: Requirements
    values: Tensor  # [actions, columns]
    slack: np.ndarray  # [rows]
    allowance: np.ndarray  # [rows] a miss too small to count
    u1_scale: float  # how much u1 changes with the pay, and between actions

    @property
    def misses(self) -> np.ndarray:
        """[rows] in allowances; NaN counts as a miss."""
        return np.nan_to_num(np.where(self.rows.equal, np.abs(self.slack), -self.slack) / self.allowance, nan=np.inf)

    def value(self, column: int) -> float:
        """Of the action itself."""
        return float(self.values[self.rows.action, column])


def measure(menu: Menu, action: int, t: Tensor, allowed: float) -> Measured:
    """Evaluate the rows that implement an action under contract t, and the miss that each of them is allowed."""
    bounds, rows = menu.bounds, menu.requirements(action)
    step = ENTRY_STRETCH * t.abs() * (1 + torch.arange(len(t)).to(t).sin() ** 2) / 2
    moved = bounds.clamp(torch.where(t + step <= bounds.upper, t + step, t - step))
    values, stretched = menu.table(torch.stack([t, moved]))
    exposure = ((stretched - values).abs() / ENTRY_STRETCH).nan_to_num(0.0, 0.0, 0.0)
    blur = (allowed / 10 * exposure + 4 * ROUNDING * values.abs().nan_to_num(0.0, 0.0)).cpu().numpy()
    allowance = blur[action, rows.column] + (rows.other != NOBODY) * blur[rows.other, rows.column] + TINY
    others = (values[:, PRINCIPAL] - values[action, PRINCIPAL]).abs().nanmedian()
    return Measured(
        rows, values, rows.slack(values).cpu().numpy(), allowance, float(exposure[action, PRINCIPAL] + others)
    )


def worst_deviation(measured: Measured) -> tuple[int | None, float]:
    """The row and allowance of the deviation that gains most beyond that, or else of the one that gains most."""
    deviations = np.flatnonzero(measured.rows.other != NOBODY)
    if not len(deviations):
        return None, 0.0
    misses = measured.misses[deviations]
    row = deviations[misses.argmax() if misses.max() > 1 else measured.slack[deviations].argmin()]
    return int(row), float(measured.allowance[row])


def agent_certificate(menu: Menu, measured: Measured, attempt: Attempt, allowed: float) -> Certificate:
    """What the rows show: the best deviation, ties, violated constraints and the active set."""
    rows, (worst, _) = measured.rows, worst_deviation(measured)
    violation = max(0.0, measured.misses[rows.other == NOBODY].max(initial=0.0)) * allowed / 10
    tied = rows.other[(rows.other != NOBODY) & (np.abs(measured.misses) <= 10)]
    solved = attempt.outcome == Outcome.SOLVED
    return Certificate(
        agent_stationarity=0.0,  # every deviation is tried, so there is no slope to settle
        deviation_gain=0.0 if worst is None else float(-measured.slack[worst]),
        deviation_action=None if worst is None else menu.actions[rows.other[worst]].tolist(),
        deviation_agent=None if worst is None else menu.mover(rows, worst),
        tied_actions=menu.actions[tied].tolist(),
        constraint_violation=math.inf if attempt.outcome == Outcome.INFEASIBLE else violation,
        active={menu.row_name(rows, row): float(attempt.y[row]) for row in np.flatnonzero(attempt.y * solved).tolist()},
    )
