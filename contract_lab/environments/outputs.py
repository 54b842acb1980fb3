"""How the outcome X depends on the action. Its mean is a, unless a class says otherwise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from contract_lab.core.fields import Checked, setting
from contract_lab.core.lazy import torch

if TYPE_CHECKING:
    from torch import Tensor

EDGE = 1e-10  # keeps a rate or probability off 0, where the log density has no derivative


class Output(Checked):
    actions: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # for which the distribution exists
    tails: ClassVar[tuple[float, float]] = (4.0, 4.0)  # spreads below and above the mean that hold nearly all mass

    def law(self, a: Tensor) -> Any:
        raise NotImplementedError

    def mean(self, a: Any) -> Any:
        return a

    def spread(self, a: Any) -> Any:
        """About one standard deviation. `a` is a number or a tensor."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Normal(Output):
    sigma: float = setting(1.0, above=0)

    def law(self, a: Tensor) -> Any:
        return torch.distributions.Normal(a, self.sigma)

    def spread(self, a: Any) -> Any:
        return self.sigma


@dataclass(frozen=True, kw_only=True)
class Logistic(Output):
    scale: float = setting(1.0, above=0)

    def law(self, a: Tensor) -> Any:
        from contract_lab.noise.laws import Logistic as Law

        return Law(a, self.scale)

    def spread(self, a: Any) -> Any:
        return self.scale * math.pi / math.sqrt(3)


@dataclass(frozen=True, kw_only=True)
class Laplace(Output):
    scale: float = setting(1.0, above=0)

    def law(self, a: Tensor) -> Any:
        return torch.distributions.Laplace(a, self.scale)

    def spread(self, a: Any) -> Any:
        return self.scale * math.sqrt(2)


@dataclass(frozen=True, kw_only=True)
class StudentT(Output):
    scale: float = setting(1.0, above=0)
    df: float = setting(5.0, above=1)  # at 1 or below the outcome has no mean

    def law(self, a: Tensor) -> Any:
        return torch.distributions.StudentT(self.df, a, self.scale)

    def spread(self, a: Any) -> Any:
        return self.scale * (1 + 1.5 / self.df)


@dataclass(frozen=True, kw_only=True)
class Exponential(Output):
    actions: ClassVar[tuple[float, float]] = (0.0, math.inf)
    tails: ClassVar[tuple[float, float]] = (1.0, 7.0)

    def law(self, a: Tensor) -> Any:
        return torch.distributions.Exponential(1 / (a + EDGE))

    def spread(self, a: Any) -> Any:
        return a


@dataclass(frozen=True, kw_only=True)
class Gamma(Output):
    shape: float = setting(4.0, at_least=0.1)

    actions: ClassVar[tuple[float, float]] = (0.0, math.inf)
    tails: ClassVar[tuple[float, float]] = (4.0, 6.0)

    def law(self, a: Tensor) -> Any:
        return torch.distributions.Gamma(self.shape, self.shape / (a + EDGE))

    def spread(self, a: Any) -> Any:
        return a / self.shape**0.5


@dataclass(frozen=True, kw_only=True)
class Poisson(Output):
    actions: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def law(self, a: Tensor) -> Any:
        return torch.distributions.Poisson(a + EDGE)

    def spread(self, a: Any) -> Any:
        return a**0.5


@dataclass(frozen=True, kw_only=True)
class Binomial(Output):
    """Successes in `trials` tries, each with probability a."""

    trials: int = setting(10, at_least=1, at_most=10**6)

    actions: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def law(self, a: Tensor) -> Any:
        return torch.distributions.Binomial(self.trials, EDGE + (1 - 2 * EDGE) * a)

    def mean(self, a: Any) -> Any:
        return self.trials * a

    def spread(self, a: Any) -> Any:
        return (self.trials * a * (1 - a)) ** 0.5


@dataclass(frozen=True, kw_only=True)
class LogMeanCounts(Output):
    """Counts with mean exp(a): Poisson if `exact`, and otherwise normal with the same mean and variance."""

    exact: bool = True

    def law(self, a: Tensor) -> Any:
        if self.exact:
            return torch.distributions.Poisson(a.exp())
        root = (0.5 * a).exp()
        return torch.distributions.Normal(root * root, root)

    def mean(self, a: Any) -> Any:
        return math.e**a

    def spread(self, a: Any) -> Any:
        return math.e ** (0.5 * a)
