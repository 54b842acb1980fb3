"""Where a schedule on continuous outcomes meets its floor, its cap or a flat stretch."""

from __future__ import annotations

import numpy as np

from contract_lab.model.outcome_grids import NO_KINKS, Kinks, Outcomes
from contract_lab.solvers.convex.pay import Pay

FAINT_STRETCH = 1e-9  # relative change of the index between two outcomes below which a flat stretch is only rounding
SETTLED_KINK = 1e-5  # of a panel's width; an integral's error is about the square of it


def kinks_of(outcomes: Outcomes, index: np.ndarray, pay: Pay) -> Kinks:
    """Between neighbouring outcomes, where the unconstrained wage crosses the level at which one of them is held."""
    panels = outcomes.panels
    if panels is None:
        return NO_KINKS
    held, steps = pay.utility_slope == 0, pay.inverse_marginal[1:] != pay.inverse_marginal[:-1]
    if pay.pools is not None:
        held = held | np.append(~steps, False) | np.append(False, ~steps)
    line = panels.line.repeat(panels.nodes)
    steps &= line[1:] == line[:-1]
    leaves, enters = np.flatnonzero(steps & held[:-1]), np.flatnonzero(steps & held[1:])
    left, level = np.append(leaves, enters), pay.inverse_marginal[np.append(leaves, enters + 1)]
    before, after = ((index[at] / pay.payoff.price[at] - level).clip(-1e100, 1e100) for at in (left, left + 1))
    x = outcomes.x.cpu().numpy().reshape(len(line), -1)[:, panels.axis]
    place = x[left] + (x[left + 1] - x[left]) * np.nan_to_num(before / (before - after)).clip(0, 1)
    real = np.abs(before - after) > FAINT_STRETCH * level
    return Kinks(line[left][real], place[real])


def kinks_settled(base: Outcomes, old: Kinks, new: Kinks) -> bool:
    """Whether a grid split at `old` serves for `new`."""
    if base.panels is None or len(old.place) != len(new.place):
        return base.panels is None
    return bool((np.abs(new.place - old.place) <= SETTLED_KINK * base.width_at(new)).all())
