"""The promises that can be kept, and the actions that no contract can have the agent take."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from contract_lab.core.errors import InputError
from contract_lab.core.promises import ON_THE_END, Promises, Stage, widened
from contract_lab.core.repeated import Terms
from contract_lab.forms.finite.menu import ScheduleMenu
from contract_lab.forms.repeated.stage import scanned_wages

CHEAPER = 1e-9  # share of the costs by which a mix of actions must be cheaper to rule one out
LEAST_SIZE = 1e-2  # of the revenue that effort adds; the gap of a u1 that is nearer to 0 is taken relative to this


class Ask(NamedTuple):
    """The first promise: exactly this, or at least this."""

    promise: float
    exactly: bool

    def is_among(self, stage: Stage, kept: Promises) -> bool:
        """Whether one of these promises will do, to rounding."""
        low, high = widened(stage, *kept)
        return self.promise <= high and (low <= self.promise or not self.exactly)


def most_unpaid_cost(menu: ScheduleMenu, stage: Stage) -> float:
    """The highest cost of effort that the agent bears under flat pay, where he would take any cheaper deviation."""
    return float(stage.mean_cost[menu.is_open].min(initial=stage.mean_cost.max()))


def promise_range(menu: ScheduleMenu, stage: Stage) -> tuple[float, float]:
    """The least and the most utility that the agent can be given in one period."""
    low, high = (float(stage.utility(np.array([x]))[0]) if math.isfinite(x) else x for x in (stage.floor, stage.cap))
    return low - most_unpaid_cost(menu, stage), high - stage.mean_cost.min()


def first_promise(menu: ScheduleMenu, stage: Stage, terms: Terms) -> Ask:
    """What the agent must be promised at the start. One that cannot be kept is refused, with the range that can."""
    low, high = (terms.annuity() * x for x in promise_range(menu, stage))
    if math.isinf(stage.cap):  # a bounded utility has all but reached its limit at the end of the scan
        far, farther = stage.utility(scanned_wages(menu)[[-9, -1]])
        if farther - far <= ON_THE_END * max(abs(farther), abs(stage.utility(np.array([menu.wage.some_wage]))[0])):
            high = terms.annuity() * (farther - stage.mean_cost.min())
    least_kept, most_kept = widened(stage, low, high)
    kept = f"promises from {low:.10g} to {high:.10g} can be kept"
    if terms.promise is not None:
        if not least_kept <= terms.promise <= most_kept:
            raise InputError("promise", terms.promise, f"only {kept}; choose one, or widen the wage's bounds.")
        return Ask(min(max(terms.promise, low), high), True)
    least = -math.inf if menu.reservation is None else float(menu.reservation) * terms.annuity()
    if least > most_kept:
        cure = f"in every period this adds up to {least:.10g}, and only {kept}; lower it, or raise the wage cap."
        raise InputError("stage.reservation_utility", least / terms.annuity(), cure)
    if max(least, low) == -math.inf:
        cure = "the agent's utility has no lower limit, so no promise is best; give one, or a reservation_utility."
        raise InputError("promise", None, cure)
    return Ask(min(max(least, low), high), False)


def gap_scale(stage: Stage, terms: Terms, u1: float, pay: float) -> float:
    """What a gap is relative to: u1, unless revenue and `pay`, a period's wage bill, nearly cancel in it."""
    # What effort adds to revenue, and not the whole range, which one ruinous action would blow up.
    behind = stage.mean_revenue.max() - stage.mean_revenue
    added = behind[stage.mean_cost.argmin()] or min(behind[behind > 0], default=0.0)
    return max(abs(u1), LEAST_SIZE * terms.annuity() * max(added, abs(pay)), 1e-300)


def imitates(menu: ScheduleMenu, stage: Stage, action: int, mix: np.ndarray) -> bool:
    """Whether a mix of deviations has this action's chances, to rounding, and costs less. No pay then implements it."""
    chances, cost = stage.chances, stage.mean_cost
    is_mix = (mix >= 0).all() and not mix[~menu.is_open].any()
    alike = is_mix and (np.abs(mix @ chances - chances[action]) <= 1e-13 * chances[action]).all()
    return bool(alike and mix @ (cost - cost[action]) < -CHEAPER * stage.effort)
