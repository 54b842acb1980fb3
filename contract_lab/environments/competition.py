"""Owners who compete through the incentives that they give their managers (Fershtman and Judd 1987)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from contract_lab.core.competition import Competition
from contract_lab.core.domains import Box
from contract_lab.core.environment import Environment
from contract_lab.core.fields import setting
from contract_lab.environments.games import PerAgent, check_per_agent

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class _Firms(Environment):
    size: int = setting(2, at_least=2, at_most=128)
    demand: float = setting(10.0, above=0)
    c: PerAgent = setting(3.0, above=0)
    steepness: float = setting(0.0, at_least=0)
    max_weight: float = setting(2.0, above=0)

    def check(self) -> None:
        check_per_agent(self, self.size, "c")

    def principal(self, a: Tensor, t: Tensor) -> Tensor:
        return (self.demand - a.sum() - self.c - self.steepness * a / 2) * a

    def agents(self, a: Tensor, t: Tensor, own: Tensor) -> Tensor:
        return (self.demand - a.sum() + a - own - t * self.c - self.steepness * own / 2) * own

    def action(self) -> Box:
        return Box(0.0, self.demand, shape=(self.size,))

    def contract(self) -> Box:
        return Box(0.0, self.max_weight, shape=(self.size,))


@dataclass(frozen=True, kw_only=True)
class Managers(_Firms):
    """Each owner sets the weight on cost in her manager's pay, and the managers then compete in output."""

    def problem(self) -> Competition:
        return Competition(_Firms(**{field.name: getattr(self, field.name) for field in dataclasses.fields(_Firms)}))

    def optimum(self) -> tuple[Any, Any] | None:
        """Each owner acts as a Stackelberg leader. This holds where every firm produces and no weight is on a bound."""
        costs, slope = np.broadcast_to(self.c, self.size), 1 + self.steepness
        residual = self.steepness + slope / (slope + self.size - 1)  # price less c, for each unit of a firm's output
        price = (residual * self.demand + costs.sum()) / (residual + self.size)
        a = (price - costs) / residual
        t = (price - slope * a) / costs
        return (a, t) if (a > 0).all() and ((t >= 0) & (t <= self.max_weight)).all() else None
