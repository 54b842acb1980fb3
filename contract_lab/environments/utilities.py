"""The agent's utility of money. Each is taken of wealth + wage."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting

if TYPE_CHECKING:
    from torch import Tensor

PENNY = 1e-24  # keeps the slope of a root finite at no money, so that a wage floor of 0 has derivatives


@dataclass(frozen=True, kw_only=True)
class Utility(Checked):
    wealth: float = 1.0

    strictly_concave: ClassVar[bool] = True

    def of(self, wage: Tensor) -> Tensor:
        raise NotImplementedError

    def allows(self, lowest_wage: float) -> bool:
        """Whether the utility is finite at every wage from `lowest_wage` up."""
        return True

    def check_floor(self, w_min: float | None) -> None:
        if not self.allows(-math.inf if w_min is None else w_min):
            name = re.sub(r"\B(?=[A-Z])", "_", type(self).__name__).lower()
            cure = f"{name} utility needs wealth + wage above 0, and wealth is {self.wealth:g}; raise either."
            raise InputError("w_min", w_min, cure)


@dataclass(frozen=True, kw_only=True)
class Log(Utility):
    def of(self, wage: Tensor) -> Tensor:
        return (self.wealth + wage).log()

    def allows(self, lowest_wage: float) -> bool:
        return self.wealth + lowest_wage > 0


@dataclass(frozen=True, kw_only=True)
class Sqrt(Utility):
    def of(self, wage: Tensor) -> Tensor:
        return (self.wealth + wage + PENNY).sqrt()

    def allows(self, lowest_wage: float) -> bool:
        return self.wealth + lowest_wage >= 0


@dataclass(frozen=True, kw_only=True)
class Crra(Utility):
    """money^(1 - gamma) / (1 - gamma), and log money at gamma = 1."""

    gamma: float = setting(2.0, at_least=0)

    def of(self, wage: Tensor) -> Tensor:
        log_money, power = (self.wealth + wage + PENNY).log(), 1 - self.gamma
        is_log = 1.0 * (power == 0)
        # At gamma = 1 the second term is 0, and gives the slope in gamma that the neighbouring utilities share.
        limit = log_money + 0.5 * power * log_money * log_money
        return is_log * limit + (1 - is_log) / (power + is_log) * (power * log_money).exp()

    def allows(self, lowest_wage: float) -> bool:
        return self.wealth + lowest_wage > 0 or (self.gamma < 1 and self.wealth + lowest_wage == 0)


@dataclass(frozen=True, kw_only=True)
class LossAverse(Crra):
    """CRRA utility, in which a shortfall from that of the `reference` wage counts `loss_weight` times."""

    gamma: float = setting(0.5, at_least=0)
    reference: float = 1.0
    loss_weight: float = setting(2.25, at_least=1)

    def check(self) -> None:
        if not self.allows(self.reference):
            cure = f"the utility needs wealth + reference above 0, and wealth is {self.wealth:g}; raise either."
            raise InputError("reference", self.reference, cure)

    def of(self, wage: Tensor) -> Tensor:
        utility, at_reference = super().of(wage), super().of(wage.new_zeros(()) + self.reference)
        return utility - (self.loss_weight - 1) * (at_reference - utility).relu()


@dataclass(frozen=True, kw_only=True)
class Cara(Utility):
    wealth: float = 0.0
    rho: float = setting(1.0, above=0)

    def of(self, wage: Tensor) -> Tensor:
        return -(-self.rho * (self.wealth + wage)).exp()


@dataclass(frozen=True, kw_only=True)
class Threshold(Utility):
    """sigmoid(rho (money - theta)): convex below the threshold and concave above it."""

    wealth: float = 0.0
    rho: float = setting(1.25, above=0)
    theta: float = 0.0

    strictly_concave: ClassVar[bool] = False

    def of(self, wage: Tensor) -> Tensor:
        return (self.rho * (self.wealth + wage - self.theta)).sigmoid()


@dataclass(frozen=True, kw_only=True)
class RiskNeutral(Utility):
    wealth: float = 0.0

    strictly_concave: ClassVar[bool] = False

    def of(self, wage: Tensor) -> Tensor:
        return self.wealth + wage
