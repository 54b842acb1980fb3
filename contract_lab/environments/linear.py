"""Linear contracts for an agent with mean-variance preferences. t is a transfer s, then the slopes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from contract_lab.core.domains import Box
from contract_lab.core.environment import Environment
from contract_lab.core.errors import InputError
from contract_lab.core.fields import setting
from contract_lab.core.lazy import torch
from contract_lab.core.settings import MAX_DIMENSION

if TYPE_CHECKING:
    from torch import Tensor

if TYPE_CHECKING:  # inside the utilities these fields are tensors
    PerTask = Any
else:
    PerTask = float | tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class LinearContract(Environment):
    """u1 is the total surplus, which the transfer does not change. Participation sets the transfer afterwards."""

    r: float = setting(1.0, at_least=0)
    u_res: float = 0.0

    slope_names: ClassVar[tuple[str, ...] | None] = ("b",)
    transfer_sign: ClassVar[float] = 1.0

    def value(self, a: Tensor) -> Tensor:
        raise NotImplementedError

    def expected_pay(self, a: Tensor, slopes: Tensor) -> Tensor:
        raise NotImplementedError

    def cost(self, a: Tensor) -> Tensor:
        raise NotImplementedError

    def variance(self, slopes: Tensor) -> Tensor:
        raise NotImplementedError

    def closed_form(self) -> tuple[Any, Any]:
        """(a*, slopes*)."""
        raise NotImplementedError

    def principal(self, a: Tensor, t: Tensor, x: Tensor | None = None) -> Tensor:
        return self.value(a) - 0.5 * self.r * self.risk(t[1:], x) - self.cost(a)

    def agent(self, a: Tensor, t: Tensor, x: Tensor | None = None) -> Tensor:
        income = self.transfer_sign * t[0] + self.expected_pay(a, t[1:])
        return income - 0.5 * self.r * self.risk(t[1:], x) - self.cost(a)

    def risk(self, slopes: Tensor, x: Tensor | None) -> Tensor:
        return self.variance(slopes)

    def settle(self, a: Tensor, t: Tensor) -> Tensor:
        transfer = t[0] + self.transfer_sign * (self.u_res - self.agent(a, t))
        return torch.cat([transfer.reshape(1), t[1:]])

    def action(self) -> Box:
        return Box(-np.inf, np.inf, shape=(getattr(self, "tasks", 1),))

    def contract(self) -> Box:
        names = self.slope_names
        reach = np.full(1 + (self.action().size if names is None else len(names)), np.inf)
        reach[0] = 0.0  # no gradient moves the transfer, so the search holds it fixed
        return Box(0.0 - reach, reach, names=None if names is None else ("s", *names))

    def optimum(self) -> tuple[Any, Any]:
        a, slopes = self.closed_form()
        return np.atleast_1d(a), np.concatenate([[0.0], np.atleast_1d(slopes)])


@dataclass(frozen=True, kw_only=True)
class IndependentShocks(LinearContract):
    """Pay is exposed to independent standard normal shocks, so its variance is a formula or a sample mean."""

    c: float = setting(1.0, above=0)
    sampled: bool = False

    def exposures(self, slopes: Tensor) -> Tensor:
        """[shocks] the change in pay for one standard deviation of each shock."""
        raise NotImplementedError

    def value(self, a: Tensor) -> Tensor:
        return (getattr(self, "v", 1.0) * a).sum()

    def expected_pay(self, a: Tensor, slopes: Tensor) -> Tensor:
        return (slopes * a).sum()

    def cost(self, a: Tensor) -> Tensor:
        return 0.5 * (self.c * a * a).sum()

    def variance(self, slopes: Tensor) -> Tensor:
        return self.exposures(slopes).square().sum()

    def risk(self, slopes: Tensor, x: Tensor | None) -> Tensor:
        return self.variance(slopes) if x is None else (self.exposures(slopes) * x).sum().square()

    def noise(self, a: Tensor, t: Tensor) -> Any:
        return torch.distributions.Normal(torch.zeros(self.exposures(t[1:]).shape), 1.0)

    def has(self, name: str) -> bool:
        return self.sampled if name == "noise" else super().has(name)


@dataclass(frozen=True, kw_only=True)
class HolmstromMilgrom(IndependentShocks):
    """Output a + noise, paid at s + b output."""

    sigma: float = setting(0.1, at_least=0)

    def exposures(self, slopes: Tensor) -> Tensor:
        return slopes * self.sigma

    def closed_form(self) -> tuple[Any, Any]:
        b = 1 / (1 + self.r * self.c * self.sigma**2)
        return b / self.c, b


@dataclass(frozen=True, kw_only=True)
class Insurance(IndependentShocks):
    """A loss ell - a + noise, of which the insurer covers the share b for the premium s."""

    sigma: float = setting(1.0, at_least=0)
    ell: float = 1.0

    transfer_sign: ClassVar[float] = -1.0

    def value(self, a: Tensor) -> Tensor:
        return a[0] - self.ell

    def expected_pay(self, a: Tensor, slopes: Tensor) -> Tensor:
        return (1 - slopes[0]) * (a[0] - self.ell)

    def exposures(self, slopes: Tensor) -> Tensor:
        return (1 - slopes) * self.sigma

    def closed_form(self) -> tuple[Any, Any]:
        retained = 1 / (1 + self.r * self.c * self.sigma**2)
        return retained / self.c, 1 - retained


@dataclass(frozen=True, kw_only=True)
class ImperfectMeasurement(IndependentShocks):
    """Effort is worth v a, and is paid through the signal alpha a + noise."""

    sigma: float = setting(1.0, at_least=0)
    alpha: float = 1.0
    v: float = 1.0

    def check(self) -> None:
        if self.alpha == 0 and self.r * self.sigma == 0:
            raise InputError("alpha", self.alpha, "with no risk either, every slope is as good; give alpha a value.")

    def expected_pay(self, a: Tensor, slopes: Tensor) -> Tensor:
        return slopes[0] * self.alpha * a[0]

    def exposures(self, slopes: Tensor) -> Tensor:
        return slopes * self.sigma

    def closed_form(self) -> tuple[Any, Any]:
        b = self.v * self.alpha / (self.alpha**2 + self.r * self.c * self.sigma**2)
        return self.alpha * b / self.c, b


@dataclass(frozen=True, kw_only=True)
class RelativePerformance(IndependentShocks):
    """Pay s + b own output + d a peer's output. Both outputs share a shock of size tau."""

    sigma: float = setting(0.2, above=0)
    tau: float = setting(0.2, at_least=0)
    v: float = 1.0
    a_peer: float = 0.1

    slope_names: ClassVar[tuple[str, ...] | None] = ("b", "d")

    def expected_pay(self, a: Tensor, slopes: Tensor) -> Tensor:
        return slopes[0] * a[0] + slopes[1] * self.a_peer

    def exposures(self, slopes: Tensor) -> Tensor:
        return torch.cat([slopes * self.sigma, (slopes.sum() * self.tau).reshape(1)])

    def closed_form(self) -> tuple[Any, Any]:
        common_share = self.tau**2 / (self.sigma**2 + self.tau**2)
        b = self.v / (1 + self.r * self.c * self.sigma**2 * (1 + common_share))
        return b / self.c, [b, -b * common_share]


@dataclass(frozen=True, kw_only=True)
class Multitask(IndependentShocks):
    """Separable tasks, each with its own signal and slope."""

    tasks: int = setting(3, at_least=1, at_most=MAX_DIMENSION)
    c: PerTask = setting(1.0, above=0)
    sigma: PerTask = setting(0.2, at_least=0)
    v: PerTask = 1.0

    slope_names: ClassVar[tuple[str, ...] | None] = None

    def check(self) -> None:
        for key in ("c", "sigma", "v"):
            check_per_task(key, getattr(self, key), self.tasks)

    def exposures(self, slopes: Tensor) -> Tensor:
        return slopes * self.sigma

    def closed_form(self) -> tuple[Any, Any]:
        c, sigma, v = (np.broadcast_to(value, self.tasks) for value in (self.c, self.sigma, self.v))
        b = v / (1 + self.r * c * sigma**2)
        return b / c, b


@dataclass(frozen=True, kw_only=True)
class TwoSignals(IndependentShocks):
    """Two independent signals of one effort."""

    sigma1: float = setting(1.0, above=0)
    sigma2: float = setting(1.0, above=0)
    v: float = 1.0

    slope_names: ClassVar[tuple[str, ...] | None] = ("b1", "b2")

    def exposures(self, slopes: Tensor) -> Tensor:
        return torch.stack([slopes[0] * self.sigma1, slopes[1] * self.sigma2])

    def closed_form(self) -> tuple[Any, Any]:
        precision = np.array([self.sigma1, self.sigma2]) ** -2.0
        total = self.v / (1 + self.r * self.c / precision.sum())
        return total / self.c, total * precision / precision.sum()


def check_per_task(key: str, value: Any, tasks: int) -> None:
    if np.shape(value) not in ((), (tasks,)):
        raise InputError(key, value, f"tasks={tasks}, so give one number or a list of {tasks}, not {len(value)}.")
