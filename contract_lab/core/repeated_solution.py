"""What the solve of a repeated problem returns."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from contract_lab.core.certificate import vector
from contract_lab.core.commitment import sustained
from contract_lab.core.errors import InputError
from contract_lab.core.modes import entry_point
from contract_lab.core.promises import Ceiling, Plans, Promises, Stage, between, wages_for, widened
from contract_lab.core.repeated import Repeated
from contract_lab.core.solution import Solution

if TYPE_CHECKING:
    from pandas import DataFrame

LEFT_OVER = 1e-6  # the discount factor at which an endless career is cut off
MAX_CAREER_ROWS = 10**8


class Plan(NamedTuple):
    """One period's part of the contract. `wages` and `next_promises` go with the solution's `outcomes`."""

    chance: float  # that the public lottery picks this plan
    action: int  # its position among the choices
    promise: float  # what it delivers
    wages: np.ndarray
    next_promises: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RepeatedSolution(Solution):
    """u1 and u2 are discounted sums. `a` and `t` are the first period's action and wages, in its likeliest plan.

    Dates count from 0. An endless contract is the same at every date.
    """

    problem: Repeated
    stage: Stage
    plans: tuple[Plans, ...]  # by date; none if no contract was found
    ceilings: tuple[Ceiling, ...]

    @property
    def feasible(self) -> bool:
        """Whether the policy passed its checks, so that the bounds hold even if they are too far apart."""
        return self.certificate.lower_bound > -math.inf

    def promises(self, date: int = 0) -> tuple[float, float]:
        """The lowest and highest promise that the policy covers. An open side of the wage's range ends far out."""
        promise = self.plans[self._table(date)].promise
        return float(promise[0]), float(promise[-1])

    def sustainable(self, date: int = 0) -> tuple[float, float] | None:
        """The lowest and highest promise at which neither side would leave or renegotiate, or None if there is none."""
        found = sustained(self.plans[self._table(date)], self.stage, self.problem.terms, date)
        found = found.meet(Promises(*self.promises(date)))
        return None if found.empty else (found.low, found.high)

    def value(self, promise: Any, date: int = 0) -> Any:
        """The principal's discounted sum from `date` on, at one promise or an array of them: the lower bound."""
        return self.plans[self._table(date)].value_at(self._kept(promise, date))[()]

    def bounds(self, promise: Any, date: int = 0) -> tuple[Any, Any]:
        """What the policy is proved to earn, and what no contract can beat, which is infinite without a proof."""
        return self.value(promise, date), self.ceilings[self._table(date)].value_at(self._kept(promise, date))[()]

    @entry_point
    def policy(self, promise: float | None = None, date: int = 0) -> tuple[Plan, ...]:
        """One plan, or the two of a lottery between actions, likeliest first. The default promise is the first one."""
        kept = self._kept(self.u2 if promise is None else promise, date)
        if kept.ndim:
            raise InputError("promise", promise, "give one number; policy_frame() takes many.")
        chances, found = self._lotteries(kept[None], date)
        plans = [
            Plan(
                float(chances[i]), int(found.action[i]), float(found.promise[i]), found.wages[i], found.next_promises[i]
            )
            for i in np.flatnonzero(chances)
        ]
        return tuple(sorted(plans, key=lambda plan: -plan.chance))

    @entry_point
    def policy_frame(self, promises: Any, date: int = 0) -> DataFrame:
        """One row for each promise, plan and outcome."""
        import pandas

        kept = self._kept(promises, date).ravel()
        chances, found = self._lotteries(kept, date)
        rows, outcomes = np.flatnonzero(chances), found.wages.shape[1]
        each = {"promise": kept[rows // 2], "chance": chances[rows], "action": found.action[rows]}
        columns = {name: column.repeat(outcomes) for name, column in each.items()}
        columns["outcome"] = self._outcome_values(np.tile(np.arange(outcomes), len(rows)))
        columns["probability"] = self.stage.chances[found.action[rows]].ravel()
        pay = {"wage": found.wages[rows].ravel(), "next_promise": found.next_promises[rows].ravel()}
        return pandas.DataFrame(columns | pay)

    def simulate(
        self, careers: int = 1000, periods: int | None = None, *, promise: float | None = None, seed: int | None = None
    ) -> DataFrame:
        """One row for each career and date. Its u1 and u2 are that period's, and `weight` discounts them to date 0.

        By default a career lasts to the horizon, or until the weight falls to 1e-6, and the seed is the solve's.
        """
        import pandas

        dates = self.careers(careers, periods, promise=promise, seed=seed)
        dates["outcome"] = self._outcome_values(dates["outcome"])
        length = len(dates["promise"])
        index = {"career": np.arange(careers).repeat(length), "date": np.tile(np.arange(length), careers)}
        columns = {name: column.T.ravel() for name, column in dates.items()}
        return pandas.DataFrame(index | columns | {"weight": self.problem.discount ** index["date"]})

    @entry_point
    def careers(
        self, careers: int, periods: int | None = None, *, promise: float | None = None, seed: int | None = None
    ) -> dict[str, np.ndarray]:
        """The columns of `simulate` as arrays [dates, careers], with outcomes by position."""
        horizon, stage = self.problem.periods, self.stage
        if periods is None:
            periods = horizon or math.ceil(math.log(LEFT_OVER, self.problem.discount))
        _check_count("periods", periods, 1, horizon or MAX_CAREER_ROWS)
        _check_count("careers", careers, 1, MAX_CAREER_ROWS // periods)
        _check_count("seed", seed or 0, 0, 2**63)
        generator, everyone = np.random.default_rng(self.seed if seed is None else seed), np.arange(careers)
        owed, dates = np.full(careers, self._kept(self.u2 if promise is None else promise, 0)), []
        for date in range(periods):
            distinct, which = np.unique(owed, return_inverse=True)
            chances, found = self._lotteries(distinct, date)
            plan = found.only(2 * which + (generator.random(careers) < chances[2 * which + 1]))
            x = (generator.random((careers, 1)) >= stage.chances.cumsum(1)[plan.action, :-1]).sum(1)
            wage, following = plan.wages[everyone, x], plan.next_promises[everyone, x]
            u1 = stage.revenue[plan.action, x] - stage.price * wage
            dates.append((owed, plan.action, x, wage, following, u1, stage.utility(wage) - stage.cost[plan.action, x]))
            owed = following
        names = ("promise", "action", "outcome", "wage", "next_promise", "u1", "u2")
        return dict(zip(names, map(np.stack, zip(*dates, strict=True)), strict=True))

    def statics(self, name: str) -> Any:
        raise InputError("statics", name, "a repeated contract has bounds and no derivatives; sweep the parameter.")

    def _lotteries(self, promises: np.ndarray, date: int) -> tuple[np.ndarray, Plans]:
        """Two plans for each promise, side by side, and their chances."""
        plans = self.plans[self._table(date)]
        left, right, share = between(plans.promise, promises)
        found = plans.only(np.stack([left, right], 1).ravel())
        # Two plans with one action are merged. Their mean utilities meet the same constraints, and cost no more.
        merged = np.flatnonzero((plans.action[left] == plans.action[right]) & (share > 0) & (share < 1))
        low, high, weight = plans.only(left[merged]), plans.only(right[merged]), share[merged, None]
        wanted = (1 - weight) * self.stage.utility(low.wages) + weight * self.stage.utility(high.wages)
        found.wages[2 * merged] = wages_for(self.stage.utility, wanted, low.wages, high.wages)
        found.next_promises[2 * merged] = (1 - weight) * low.next_promises + weight * high.next_promises
        found.promise[2 * merged], share[merged] = promises[merged], 0.0
        return np.stack([1 - share, share], 1).ravel(), found

    def _table(self, date: int) -> int:
        if not self.plans:
            raise InputError("solution", str(self.status), f"no contract was found, so it has no policy. {self.remedy}")
        _check_count("date", date, 0, (self.problem.periods or MAX_CAREER_ROWS) - 1)
        return min(date, len(self.plans) - 1)

    def _kept(self, promise: Any, date: int) -> np.ndarray:
        low, high = self.promises(date)
        try:
            given = np.asarray(promise, dtype=float)
        except (TypeError, ValueError):
            given = np.array(np.nan)
        least, most = widened(self.stage, low, high)
        if not ((given >= least) & (given <= most)).all():
            raise InputError("promise", promise, f"at date {date} the policy covers {low:.10g} to {high:.10g}.")
        return np.asarray(given.clip(low, high))

    def _outcome_values(self, positions: np.ndarray) -> np.ndarray:
        """The outcomes themselves where each is one number, and otherwise their positions."""
        assert self.outcomes is not None
        x = self.outcomes.cpu().numpy()
        return x.ravel()[positions] if x.size == len(x) else positions

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("Status", str(self.status) if self.converged else f"{self.status}. {self.remedy}"),
            ("Principal's discounted sum u1", f"{self.u1:.10g}"),
            ("Agent's discounted sum u2", f"{self.u2:.10g}"),
        ]
        for plan in self.policy() if self.feasible else ():
            label = "First period" if plan.chance == 1 else f"First period, with chance {plan.chance:.4g}"
            pay = f"wages {vector(plan.wages.tolist())}, next promises {vector(plan.next_promises.tolist())}"
            rows.append((label, f"action {self.problem.action_box.name(plan.action)}, {pay}"))  # type: ignore[attr-defined]
        if self.feasible and self.problem.terms.rules and self.problem.periods != 1 and (ends := self.sustainable(1)):
            rows.append(("Promises that date 1 can sustain", "{:.7g} to {:.7g}".format(*ends)))
        return rows + self.certificate.rows() + [("Note", note) for note in self.notes]


def _check_count(key: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(key, value, f"give a whole number from {least} to {most:,}.")
