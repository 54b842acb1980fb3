"""Classic models of private information, each stated for one type. `Screening` gives them several."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from contract_lab.core.domains import Box
from contract_lab.core.environment import Environment
from contract_lab.core.errors import InputError
from contract_lab.core.fields import setting
from contract_lab.core.problem import Constraint
from contract_lab.environments import utilities

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class NonlinearPricing(Environment):
    """A seller offers qualities and a price to a buyer who knows his own taste (Mussa and Rosen 1978)."""

    goods: int = setting(1, at_least=1, at_most=16)
    taste: float | tuple[float, ...] = 1.0
    c: float = setting(1.0, above=0)
    unit_cost: float = setting(0.0, at_least=0)
    u_res: float = 0.0

    action = None

    def check(self) -> None:
        if np.shape(self.taste) not in ((), (self.goods,)):
            raise InputError("taste", self.taste, f"give one number, or one for each of goods={self.goods}.")
        if self.goods > 1 and not np.ndim(self.taste):
            object.__setattr__(self, "taste", (self.taste,) * self.goods)

    def principal(self, a: Tensor, t: Tensor) -> Tensor:
        return t[-1] - (self.unit_cost * t[:-1] + self.c * t[:-1] ** 2 / 2).sum()

    def agent(self, a: Tensor, t: Tensor) -> Tensor:
        return t[:-1].mul(self.taste).sum() - t[-1]  # type: ignore[arg-type]

    def reservation_utility(self) -> float:
        return self.u_res

    def contract(self) -> Box:
        qualities = [f"quality {good}" for good in range(self.goods)] if self.goods > 1 else ["quality"]
        return Box([0.0] * self.goods + [-np.inf], np.inf, names=[*qualities, "price"])


@dataclass(frozen=True, kw_only=True)
class Regulation(Environment):
    """A regulator buys output from a firm that knows its own cost (Baron and Myerson 1982; Laffont and Tirole 1986).

    With `k` she also sees the unit cost, which the firm can bring e below its `cost` by an effort that costs k e^2 / 2.
    """

    cost: float = setting(2.0, at_least=0)
    fixed_cost: float = setting(0.0, at_least=0)
    demand: float = setting(10.0, above=0)
    slope: float = setting(1.0, above=0)
    cost_of_funds: float = setting(0.3, at_least=0)
    profit_weight: float = setting(1.0, at_least=0, at_most=1)
    k: float | None = setting(None, above=0)

    action = None

    def check(self) -> None:
        if self.k is not None and self.k * self.slope <= 1 + self.cost_of_funds:
            least = (1 + self.cost_of_funds) / self.slope
            raise InputError("k", self.k, f"effort this cheap makes the cost fall without end; give over {least:g}.")

    def principal(self, a: Tensor, t: Tensor) -> Tensor:
        surplus = self.demand * t[-2] - self.slope * t[-2] ** 2 / 2
        return surplus - (1 + self.cost_of_funds) * self._paid(t) + self.profit_weight * self.agent(a, t)

    def agent(self, a: Tensor, t: Tensor) -> Tensor:
        if self.k is None:
            return t[-1] - self.cost * t[0] - self.fixed_cost
        return t[-1] - self.k * (self.cost - t[0]).relu() ** 2 / 2

    def _paid(self, t: Tensor) -> Tensor:
        """A cost that she sees is repaid, on top of the transfer."""
        return t[-1] if self.k is None else t[-1] + t[1] * t[0] + self.fixed_cost

    def reservation_utility(self) -> float:
        return 0.0

    def contract(self) -> Box:
        names = ["output", "payment"] if self.k is None else ["unit cost", "output", "transfer"]
        return Box([0.0 if name == "output" else -np.inf for name in names], np.inf, scale=self.demand / 4, names=names)


@dataclass(frozen=True, kw_only=True)
class IncomeTax(Environment):
    """A planner taxes the income of a worker who knows his own skill, and must raise a revenue (Mirrlees 1971)."""

    utility: utilities.Utility = utilities.Log()  # noqa: RUF009
    skill: float = setting(2.0, above=0)
    elasticity: float = setting(0.5, above=0, at_most=1)
    c: float = setting(1.0, above=0)
    welfare_weight: float = setting(1.0, at_least=0)
    revenue: float = 0.0

    action = None

    def principal(self, a: Tensor, t: Tensor) -> Tensor:
        return self.welfare_weight * self.agent(a, t)

    def agent(self, a: Tensor, t: Tensor) -> Tensor:
        power = 1 + 1 / self.elasticity
        return self.utility.of(t[0] - t[1]) - self.c * (t[0] / self.skill) ** power / power

    def constraints(self) -> Mapping[str, Any]:
        return {"budget": Constraint(self.surplus, on_mean=True)}

    def surplus(self, a: Tensor, t: Tensor) -> Tensor:
        return t[1] - self.revenue

    def contract(self) -> Box:
        return Box([0.0, -np.inf], np.inf, centre=[self.skill, 0.0], scale=self.skill / 4, names=["income", "tax"])
