"""Where a schedule on continuous outcomes has a corner, so that the panels of its grid can end there."""

from __future__ import annotations

import numpy as np

from contract_lab.model.outcome_grids import NO_KINKS, Kinks, Outcomes
from contract_lab.solvers.convex.pay import Pay

FAINT_STRETCH = 1e-9  # relative change of the index between two outcomes below which a flat stretch is only rounding
SETTLED_KINK = 1e-5  # of a panel's width; an integral's error is about the square of it


def kinks_of(outcomes: Outcomes, index: np.ndarray, pay: Pay) -> Kinks:
    """Between neighbouring outcomes, where the unconstrained 1 / u' crosses a level at which the wage is held."""
    panels = outcomes.panels
    if panels is None:
        return NO_KINKS
    line, (left, level) = panels.line.repeat(panels.nodes), _crossings(pay)
    left, level = (x[line[left] == line[left + 1]] for x in (left, level))
    before, after = ((index[at] / pay.payoff.price[at] - level).clip(-1e100, 1e100) for at in (left, left + 1))
    x = outcomes.x.cpu().numpy().reshape(len(line), -1)[:, panels.axis]
    place = x[left] + (x[left + 1] - x[left]) * np.nan_to_num(before / (before - after)).clip(0, 1)
    real = np.abs(before - after) > FAINT_STRETCH * level
    order = np.lexsort([place[real], line[left][real]])
    return Kinks(line[left][real][order], place[real][order])


def _crossings(pay: Pay) -> tuple[np.ndarray, np.ndarray]:
    """Each outcome after which the schedule meets or leaves its floor, a kink, its cap or a pool, and 1 / u' there."""
    held = pay.inverse_marginal
    low, high = np.minimum(held[:-1], held[1:]), np.maximum(held[:-1], held[1:])
    corner, left = np.nonzero((low <= pay.corners[:, None]) & (pay.corners[:, None] <= high) & (low < high))
    if pay.pools is None:
        return left, pay.corners[corner]
    pooled = (np.append(low == high, False) | np.append(False, low == high)) & (pay.utility_slope > 0)
    leaves, enters = (np.flatnonzero((low < high) & side) for side in (pooled[:-1], pooled[1:]))
    return np.concatenate([left, leaves, enters]), np.concatenate([pay.corners[corner], held[leaves], held[enters + 1]])


def kinks_settled(base: Outcomes, old: Kinks, new: Kinks) -> bool:
    """Whether a grid split at `old` serves for `new`."""
    if base.panels is None or len(old.place) != len(new.place):
        return base.panels is None
    return bool((np.abs(new.place - old.place) <= SETTLED_KINK * base.width_at(new)).all())
