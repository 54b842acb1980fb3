"""One action, one outcome and a risk-neutral principal, put together from an output, a utility and a wage."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from contract_lab.core.domains import Box
from contract_lab.core.environment import Environment
from contract_lab.core.errors import InputError
from contract_lab.core.fields import setting
from contract_lab.core.lazy import torch
from contract_lab.environments import outputs, utilities, wages

if TYPE_CHECKING:
    from torch import Tensor


class WageContract(Environment):
    """The principal keeps X - w(X); the agent gets u(w(X)) less the cost of effort."""

    if TYPE_CHECKING:

        @property
        def output(self) -> outputs.Output: ...

        @property
        def utility(self) -> utilities.Utility: ...

    def pay(self, t: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def cost(self, a: Tensor) -> Tensor:
        raise NotImplementedError

    def noise(self, a: Tensor, t: Tensor) -> Any:
        return self.output.law(a[0])

    def principal(self, a: Tensor, t: Tensor, x: Tensor) -> Tensor:
        output = self.output.total(x)
        return output - self.pay(t, output)

    def agent(self, a: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return self.utility.of(self.pay(t, self.output.total(x))) - self.cost(a[0])

    def check_floor(self, w_min: float | None) -> None:
        self.utility.check_floor(w_min)


@dataclass(frozen=True, kw_only=True)
class MoralHazard(WageContract):
    """The principal keeps X - w(X); the agent gets u(wealth + w(X)) - c |a|^p / p, where p is cost_power."""

    output: outputs.Output = outputs.Normal()  # noqa: RUF009
    utility: utilities.Utility = utilities.Log()  # noqa: RUF009
    wage: wages.Wage = wages.Linear()  # noqa: RUF009
    c: float = setting(0.1, above=0)
    cost_power: float = setting(2.0, at_least=1)
    u_res: float | None = None
    w_min: float | None = 0.0
    w_max: float | None = None
    action_bounds: tuple[float, ...] = setting((0.0, 10.0), infinite=True)
    target_action: float | None = None

    def check(self) -> None:
        if len(self.action_bounds) != 2 or not self.action_range[0] < self.action_range[1]:
            cure = f"give [lower, upper], with lower below upper and overlapping {list(self.output.actions)}."
            raise InputError("action_bounds", self.action_bounds, cure)
        lower, upper = self.action_range
        if self.target_action is not None and not lower <= self.target_action <= upper:
            raise InputError("target_action", self.target_action, f"give an action from {lower:g} to {upper:g}.")
        if self.w_max is not None and self.w_min is not None and self.w_max <= self.w_min:
            raise InputError("w_max", self.w_max, f"give a cap above w_min={self.w_min:g}.")
        if self.w_min is None and self.u_res is None:
            raise InputError("w_min", None, "with no floor and no u_res, pay can fall without end; set one of them.")
        self.check_floor(self.w_min)
        self.output.spread(1.0)  # refuses an empirical output that names no file
        if self.free_schedule:
            self._check_free_wage()

    def _check_free_wage(self) -> None:
        if not self.output.has_density:
            cure = "a free wage needs an output with one density; use a piecewise linear wage."
            raise InputError("output", type(self.output).__name__, cure)
        if not self.utility.strictly_concave:
            cure = (
                "a free wage needs a strictly concave utility: otherwise pay piles onto the most telling outcomes and "
                "the optimum is not unique or not attained. Use log, sqrt, crra, cara or loss_averse, or a piecewise "
                "linear wage."
            )
            raise InputError("utility", type(self.utility).__name__, cure)
        if self.w_min is None:
            cure = "a free wage needs a floor: ever harsher fines on ever rarer outcomes leave no optimum."
            raise InputError("w_min", None, cure)
        if not all(map(math.isfinite, self.action_range)):
            raise InputError("action_bounds", self.action_bounds, "a free wage needs finite bounds on the action.")

    @property
    def free_schedule(self) -> bool:
        return isinstance(self.wage, wages.Free)

    @property
    def rising(self) -> bool:
        return isinstance(self.wage, wages.Free) and self.wage.rising

    @property
    def action_range(self) -> tuple[Any, Any]:
        least, most = self.output.actions
        return _larger(self.action_bounds[0], least), -_larger(-self.action_bounds[1], -most)

    @property
    def frame(self) -> wages.Frame:
        """Typical outcomes: those of the target action, or else of the middle of the actions."""
        lower, upper = self.action_range
        # An open side of the action's range counts as lying 10 from the other side, or from 0.
        lower = _choose(lower > -math.inf, lower, -_larger(-upper, 0.0) - 10)
        upper = _choose(upper < math.inf, upper, _larger(lower, 0.0) + 10)
        middle, margin = (lower + upper) / 2, (upper - lower) / 100
        if self.target_action is not None:  # kept off the ends, where a count has no spread
            lower = upper = middle = -_larger(-_larger(self.target_action, lower + margin), margin - upper)
        mean, spread, (below, above) = self.output.mean, self.output.spread, self.output.tails
        least, most = self.output.actions
        first = mean(lower) - below * spread(lower + margin / 2)
        last = mean(upper) + above * spread(upper - margin / 2)
        first, last = _larger(first, mean(least)), -_larger(-last, -mean(most))
        return wages.Frame(self.w_min, self.w_max, mean(middle), spread(middle), first, last)

    def pay(self, t: Tensor, x: Tensor) -> Tensor:
        return t[0] if self.free_schedule else self.wage.pay(t, x, self.frame)

    def cost(self, a: Tensor) -> Tensor:
        # abs() has no curvature at 0, and the offset keeps a power's derivatives finite there.
        effort = torch.where(a < 0, -a, a) + 1e-30
        return self.c * effort**self.cost_power / self.cost_power

    def kinks(self, a: Tensor, t: Tensor) -> list[Tensor]:
        return [a[:0]] if self.free_schedule else [a[:0], *self.wage.kinks(t, self.frame)]

    def reservation_utility(self) -> float | None:
        return self.u_res

    def has(self, name: str) -> bool:
        return self.u_res is not None if name == "reservation_utility" else super().has(name)

    def constraints(self) -> Mapping[str, Any]:
        return {"wage cap": self.room_below_cap} if self.w_max is not None and isinstance(self.wage, wages.Step) else {}

    def room_below_cap(self, a: Tensor, t: Tensor) -> Tensor:
        return self.w_max - t[0] - t[1]  # type: ignore[operator]

    def action(self) -> Box:
        lower, upper = self.action_range
        scale = (upper - lower) / 10 if math.isfinite(upper - lower) else max(1.0, abs(self.target_action or 0.0))
        return Box([lower], [upper], scale=scale)

    def contract(self) -> Box:
        return self.wage.box(self.frame)


def _choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`if`, for numbers and tensors alike."""
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    return torch.where(condition, if_true, if_false)


def _larger(x: Any, y: Any) -> Any:
    return _choose(x >= y, x, y)
