"""The promises that limited commitment allows a date to open with, by a policy's values or by a bound on them.

Each rule is tested before the date's lottery, so it cuts the value's concave hull, and what it leaves is a range.
An end that no rule sets is infinite.
"""

from __future__ import annotations

import math

import numpy as np

from contract_lab.core.promises import NO_PROMISE, ON_THE_END, Ceiling, Plans, Promises, Stage
from contract_lab.core.repeated import Terms


def agent_stays(terms: Terms, date: int = 0) -> Promises:
    return Promises(low=terms.outside(date)[0])


def sustained(plans: Plans, stage: Stage, terms: Terms, date: int) -> Promises:
    """The promises at which these plans break no rule."""
    promise, value, least = plans.promise, plans.value, _least_value(stage, terms, date)
    stays = np.flatnonzero(value >= least)
    if not len(stays):
        return NO_PROMISE

    def crossing(outer: int, inner: int) -> float:
        return float(np.interp(least, value[[outer, inner]], promise[[outer, inner]]))

    low = -math.inf if stays[0] == 0 else crossing(stays[0] - 1, stays[0])
    high = math.inf if stays[-1] == len(value) - 1 else crossing(stays[-1] + 1, stays[-1])
    if terms.renegotiation_proof:
        low = float(promise[value >= value.max() - _rounding(stage, terms, date, value.max())][-1])
    return agent_stays(terms, date).meet(Promises(low, high))


def not_ruled_out(ceiling: Ceiling, stage: Stage, terms: Terms, date: int) -> Promises:
    """The promises at which the ceiling breaks no rule.

    Under the outside options these include all that any contract sustains. Under renegotiation they need not, since
    a higher function may peak anywhere.
    """
    found, level = _at_least(ceiling, _least_value(stage, terms, date)), ceiling.multiplier == 0
    if terms.renegotiation_proof and level.any():
        found = found.meet(Promises(low=_at_least(ceiling, ceiling.height[level][0]).high))
    return agent_stays(terms, date).meet(found)


def _at_least(ceiling: Ceiling, value: float) -> Promises:
    """The promises at which every line is this high."""
    multiplier, spare = ceiling.multiplier, ceiling.height - value
    if (spare[multiplier == 0] < 0).any():
        return NO_PROMISE
    lows, highs = (spare[side] / multiplier[side] for side in (multiplier < 0, multiplier > 0))
    return Promises(float(lows.max(initial=-math.inf)), float(highs.min(initial=math.inf)))


def _least_value(stage: Stage, terms: Terms, date: int) -> float:
    """A principal who is indifferent but for rounding stays."""
    outside = terms.outside(date)[1]
    return outside - _rounding(stage, terms, date, outside)


def _rounding(stage: Stage, terms: Terms, date: int, value: float) -> float:
    return ON_THE_END * (abs(value) + terms.annuity(date) * abs(stage.mean_revenue.max()))
