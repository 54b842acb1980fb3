"""The paper's nonlinear models: fixed choices of output and utility, with a sigmoid wage and quadratic cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from contract_lab.core.domains import Box
from contract_lab.core.environment import unchecked
from contract_lab.core.errors import InputError
from contract_lab.core.fields import setting
from contract_lab.environments import outputs, utilities, wages
from contract_lab.environments.moral_hazard import WageContract

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class SigmoidWage(WageContract):
    """w(x) = lambda + mu sigmoid((x - a0) / s), with no participation constraint and any real action."""

    c: float = setting(0.3, above=0)
    s: float = setting(1.0, above=0)
    a0: float = 0.0
    w_min: float = 0.2

    def check(self) -> None:
        self.check_floor(self.w_min)

    @property
    def output(self) -> outputs.Output:
        return unchecked(outputs.Logistic, scale=self.s)

    def pay(self, t: Tensor, x: Tensor) -> Tensor:
        frame: Any = None  # the centre and width are given, so the schedule needs no frame
        return unchecked(wages.Sigmoid, centre=self.a0, width=self.s).pay(t, x, frame)

    def cost(self, a: Tensor) -> Tensor:
        return 0.5 * self.c * a * a

    def action(self) -> Box:
        return Box([-math.inf], [math.inf], scale=self.s + abs(self.a0) / 2)

    def contract(self) -> Box:
        return Box([self.w_min, 0.0], [self.w_min + 8, 8.0], search_upper=True, names=("lambda", "mu"))

    def grid_window(self) -> tuple[float, float]:
        """The actions that the paper's grid search covers."""
        return self.a0 - 6 * self.s, self.a0 + 6 * self.s


@dataclass(frozen=True, kw_only=True)
class Logistic(SigmoidWage):
    """Pay lambda + mu sigmoid((x - a0) / s), with logistic noise and log utility."""

    c: float = setting(0.25, above=0)
    w_min: float = 0.25

    @property
    def utility(self) -> utilities.Utility:
        return unchecked(utilities.Log, wealth=0.0)


@dataclass(frozen=True, kw_only=True)
class LogisticSqrt(SigmoidWage):
    """Pay lambda + mu sigmoid((x - a0) / s), with logistic noise and square-root utility."""

    @property
    def utility(self) -> utilities.Utility:
        return unchecked(utilities.Sqrt, wealth=0.0)


@dataclass(frozen=True, kw_only=True)
class LogisticCrra(SigmoidWage):
    """Pay lambda + mu sigmoid((x - a0) / s), with logistic noise and CRRA utility, in the paper's tighter box."""

    gamma: float = setting(1.2, at_least=0)

    def check(self) -> None:
        super().check()
        if self.w_min > 3:
            raise InputError("w_min", self.w_min, "this model's box ends at 3; use moral_hazard for a higher floor.")

    @property
    def utility(self) -> utilities.Utility:
        return unchecked(utilities.Crra, wealth=0.0, gamma=self.gamma)

    def contract(self) -> Box:
        names = ("lambda", "mu")
        return Box([self.w_min, 0.2], [3.0, 3.0], search_lower=[False, True], search_upper=True, names=names)


@dataclass(frozen=True, kw_only=True)
class LaplaceThreshold(SigmoidWage):
    """Pay lambda + mu sigmoid((x - a0) / s), with Laplace noise and threshold utility."""

    rho: float = setting(1.25, above=0)
    theta: float = 0.0

    @property
    def output(self) -> outputs.Output:
        return unchecked(outputs.Laplace, scale=self.s)

    @property
    def utility(self) -> utilities.Utility:
        return unchecked(utilities.Threshold, wealth=0.0, rho=self.rho, theta=self.theta)


@dataclass(frozen=True, kw_only=True)
class Poisson(SigmoidWage):
    """Pay lambda + mu sigmoid((x - a0) / s), with CARA utility and normal counts of mean and variance exp(a)."""

    rho: float = setting(1.0, above=0)

    exact: ClassVar[bool] = False

    @property
    def output(self) -> outputs.Output:
        return unchecked(outputs.LogMeanCounts, exact=self.exact)

    @property
    def utility(self) -> utilities.Utility:
        return unchecked(utilities.Cara, wealth=0.0, rho=self.rho)

    def action(self) -> Box:
        return Box([-math.inf], [math.inf])

    def grid_window(self) -> tuple[float, float]:
        return self.a0 - 6, self.a0 + 6


@dataclass(frozen=True, kw_only=True)
class PoissonExact(Poisson):
    """Pay lambda + mu sigmoid((x - a0) / s), with CARA utility and Poisson counts of mean exp(a)."""

    exact: ClassVar[bool] = True
