"""A repeated problem as the solver sees it: its scales, the wages that it uses, and the promises that can be kept."""

from __future__ import annotations

import math

import numpy as np
import scipy

from contract_lab.core.errors import InputError
from contract_lab.core.promises import NOTHING_OWED, Promises, wages_for
from contract_lab.core.repeated import Terms
from contract_lab.forms.finite.menu import ScheduleMenu
from contract_lab.forms.premises import stage_premise
from contract_lab.forms.repeated.promises import first_promise, imitates, most_unpaid_cost
from contract_lab.forms.repeated.stage import marginal_utility, read_stage, scanned_wages

FARTHEST_UTILITY = 1e5  # natural sizes at which an open side ends: rounding out there stays far below any gap
WAGE_BISECTIONS = 36  # narrow a step of the scan to 1e-11 of the wage, which a kink needs
SHORT_OF_THE_END = 1e-9  # keeps the last multiplier below a linear utility's, beyond which pay would have no limit
PAST_THE_PEAK = 1e-6  # natural sizes of a multiplier whose promise is the highest that the principal likes best


class Economy:
    """`wages` are a rising table, and `marginal_cost` the multiplier at which each is best: price / u'(wage).

    A side is `open` where the table ends short of any bound. Multipliers must then stay within `marginal_cost`.
    """

    def __init__(self, menu: ScheduleMenu, terms: Terms) -> None:
        self.menu, self.terms, self.discount = menu, terms, terms.discount
        self.stage = stage = read_stage(menu, stage_premise(menu))
        self.chances, self.revenue, self.cost = stage.chances, stage.mean_revenue, stage.mean_cost
        self.ask = first_promise(menu, stage, terms)
        self.beaten_by = self._unimplementable()
        self.usable = np.setdiff1d(np.arange(len(self.cost)), list(self.beaten_by))
        # The actions of the poorest and the richest contract: the most profitable among those that cost the same.
        self.cheapest = int(np.lexsort((-self.revenue, self.cost))[0])
        self.poorest = int(np.lexsort((-self.revenue, -self.cost, self.cost > most_unpaid_cost(menu, stage)))[0])
        self._tabulate()

    def _tabulate(self) -> None:
        stage, wages = self.stage, scanned_wages(self.menu)
        utilities, marginal_cost = stage.utility(wages), stage.price / marginal_utility(self.menu, wages)
        inner = np.flatnonzero(np.isfinite(utilities + marginal_cost) & (marginal_cost > 0) & (wages > stage.floor))
        wanted = self.ask.promise / self.terms.annuity() + self.cost.min()
        typical = inner[min(np.searchsorted(utilities[inner], wanted), len(inner) - 1)]
        revenue_range, effort = np.ptp(self.revenue), stage.effort
        money = max(abs(wages[typical]), revenue_range / stage.price or self.menu.wage.scale)
        # What utility costs over a rise of that size. Effort may say more, but actions can cost all but the same.
        higher = min(wages[typical] + money, stage.cap)
        span = np.array([max(higher - money, wages[inner[0]]), higher])
        secant = stage.price * np.ptp(span) / np.ptp(stage.utility(span))
        revenue_per_effort = revenue_range / effort if revenue_range else secant
        self.multiplier_scale = max(marginal_cost[typical], min(10 * secant, revenue_per_effort))
        self.utility_scale = max(effort, stage.price * money / self.multiplier_scale)
        near = (np.abs(wages - wages[typical]) <= FARTHEST_UTILITY * money) & np.isfinite(utilities)
        near &= utilities >= utilities[typical] - FARTHEST_UTILITY * self.utility_scale
        self.open_below = not (near[0] and wages[0] == stage.floor)
        self.open_above = not (near[-1] and wages[-1] == stage.cap)
        kept = near & np.isin(np.arange(len(wages)), inner) if self.open_above else near & ~np.isnan(marginal_cost)
        if self.open_above:
            kept &= marginal_cost <= FARTHEST_UTILITY * self.multiplier_scale
        else:
            marginal_cost[-1], kept[-1] = np.inf, True
        if not self.open_below:
            marginal_cost[0], kept[0] = 0.0, True
        self.wages, self.utilities = wages[kept], np.maximum.accumulate(utilities[kept])
        self.marginal_cost = np.maximum.accumulate(np.abs(marginal_cost[kept]))
        is_linear = self.marginal_cost[-1] <= self.marginal_cost[0] * (1 + 4 * SHORT_OF_THE_END)
        if self.open_below and self.open_above and is_linear:
            cure = "a risk-neutral agent who can be fined without limit simply buys the firm; give a wage floor."
            raise InputError("stage.contract", [stage.floor, stage.cap], cure)

    def first_grid(self) -> np.ndarray:
        """Multipliers on the promise: close together around their natural size, and far apart towards the ends."""
        sizes = np.concatenate([np.geomspace(1e-2, 10, 12), [30, 100, 1e3, 1e4]])
        grid = self.multiplier_scale * np.concatenate(
            [-sizes, [0.0], sizes, np.geomspace(1e-8, 1e-3, 6)[: 6 * self.open_below]]
        )
        if self.terms.renegotiation_proof:
            grid = np.append(grid, PAST_THE_PEAK * self.multiplier_scale)
        if not self.open_above:  # on the cap for good, and then on the cheapest action
            at_the_cap = self.marginal_cost[np.isfinite(self.marginal_cost)][-1]
            grid = np.append(grid, at_the_cap.clip(max=FARTHEST_UTILITY * self.multiplier_scale))
        low = self.marginal_cost[0] * (1 + SHORT_OF_THE_END) if self.open_below else -np.inf
        high = self.marginal_cost[-1] * (1 - SHORT_OF_THE_END) if self.open_above else np.inf
        return np.unique(grid.clip(low, high).tolist() + [x for x in (low, high) if math.isfinite(x)])

    def best_wages(self, multipliers: np.ndarray) -> np.ndarray:
        """The wages that maximise multiplier * utility - price * wage, by bisection on the slope."""
        above = np.searchsorted(self.marginal_cost, multipliers).clip(1, len(self.wages) - 1)
        low, high = self.wages[above - 1], self.wages[above]
        for _ in range(WAGE_BISECTIONS):
            middle = (low + high) / 2
            more = multipliers * marginal_utility(self.menu, middle) > self.stage.price
            low, high = np.where(more, middle, low), np.where(more, high, middle)
        return np.where((high == self.wages[-1]) & (multipliers > 0), high, low)

    def wages_giving(self, utilities: np.ndarray) -> np.ndarray:
        above = np.searchsorted(self.utilities, utilities).clip(1, len(self.wages) - 1)
        wages = wages_for(self.stage.utility, utilities, self.wages[above - 1], self.wages[above])
        for end in (0, -1):  # a wage that is on a bound but for rounding is put there
            near = np.abs(utilities - self.utilities[end]) <= 1e-14 * (abs(self.utilities[end]) + self.stage.effort)
            wages[near] = self.wages[end]
        return wages

    def delivered(self, action: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """[rows] the promise that rewards [rows, outcomes] keep under each row's action."""
        return (self.chances[action] * rewards).sum(1) - self.cost[action]

    def promises(self, later: Promises) -> Promises:
        """The promises that can be kept within the table of wages, if the next one must be among `later`."""
        low, high = self.rewards(later)
        return Promises(low - self.cost[self.poorest], high - self.cost.min())

    def rewards(self, later: Promises) -> tuple[float, float]:
        """The range of an outcome's reward: the utility of its wage plus the discounted next promise."""
        return self.utilities[0] + self.discount * later.low, self.utilities[-1] + self.discount * later.high

    def committed_promises(self, date: int) -> Promises:
        """The promises that can be kept at a date if both sides commit."""
        low, high = self.promises(NOTHING_OWED)
        return Promises(self.terms.annuity(date) * low, self.terms.annuity(date) * high)

    def can_start(self, later: Promises) -> bool:
        """Whether the first promise can be kept, if the next one must be among `later`."""
        return not later.empty and self.ask.is_among(self.stage, self.promises(later))

    def _unimplementable(self) -> dict[int, np.ndarray]:
        """The actions that a mix of deviations imitates at a lower cost, with that mix."""
        found: dict[int, np.ndarray] = {}
        if not self.menu.is_open.any() or np.linalg.matrix_rank(self.chances) == len(self.chances):
            return found
        effort = (self.cost - self.cost.min()) / (self.stage.effort or 1.0)
        for action, chances in enumerate(self.chances):
            mix = scipy.optimize.linprog(effort, A_eq=self.chances.T, b_eq=chances).x
            if mix is not None and imitates(self.menu, self.stage, action, mix.clip(0)):
                found[action] = mix.clip(0)
        return found
