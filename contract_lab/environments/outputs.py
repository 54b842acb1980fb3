"""How the outcome X depends on the action. Its mean is a, unless a class says otherwise."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting
from contract_lab.core.lazy import torch
from contract_lab.environments.condensing import condensed
from contract_lab.environments.spreadsheets import CsvFile, read_sample

if TYPE_CHECKING:
    from torch import Tensor

EDGE = 1e-10  # keeps a rate or probability off 0, where the log density has no derivative


class Output(Checked):
    actions: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # for which the distribution exists
    tails: ClassVar[tuple[float, float]] = (4.0, 4.0)  # spreads below and above the mean that hold nearly all mass
    is_continuous: ClassVar[bool] = True
    has_density: ClassVar[bool] = True  # or masses that vary with the action, as a free wage needs

    def law(self, a: Tensor) -> Any:
        raise NotImplementedError

    def total(self, x: Tensor) -> Tensor:
        """X, from a draw of `law`."""
        return x

    def mean(self, a: Any) -> Any:
        return a

    def spread(self, a: Any) -> Any:
        """About one standard deviation. `a` is a number or a tensor."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Exact(Output):
    """No noise: the output is the action."""

    is_continuous: ClassVar[bool] = False
    has_density: ClassVar[bool] = False
    tails: ClassVar[tuple[float, float]] = (0.0, 0.0)

    def law(self, a: Tensor) -> Any:
        from contract_lab.noise.applied_laws import Sure

        return Sure(a)

    def spread(self, a: Any) -> Any:
        """The unit in which a wage schedule is laid out."""
        return 1.0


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
class LogNormal(Output):
    sigma: float = setting(0.5, above=0, at_most=5)  # of log X

    actions: ClassVar[tuple[float, float]] = (0.0, math.inf)
    tails: ClassVar[tuple[float, float]] = (2.0, 7.0)

    def law(self, a: Tensor) -> Any:
        return torch.distributions.LogNormal((a + EDGE).log() - self.sigma**2 / 2, self.sigma)

    def spread(self, a: Any) -> Any:
        return a * (math.e ** (self.sigma**2) - 1) ** 0.5


@dataclass(frozen=True, kw_only=True)
class Poisson(Output):
    is_continuous: ClassVar[bool] = False
    actions: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def law(self, a: Tensor) -> Any:
        return torch.distributions.Poisson(a + EDGE)

    def spread(self, a: Any) -> Any:
        return a**0.5


@dataclass(frozen=True, kw_only=True)
class Binomial(Output):
    """Successes in `trials` tries, each with probability a."""

    trials: int = setting(10, at_least=1, at_most=10**6)

    is_continuous: ClassVar[bool] = False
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


class Altered(Output):
    """Another output with a change. `mean` and `spread` stay that output's, since they only say where to search."""

    base: Output

    @property
    def actions(self) -> tuple[float, float]:  # type: ignore[override]
        return self.base.actions

    @property
    def tails(self) -> tuple[float, float]:  # type: ignore[override]
        return self.base.tails

    def mean(self, a: Any) -> Any:
        return self.base.mean(a)

    def spread(self, a: Any) -> Any:
        return self.base.spread(a)


@dataclass(frozen=True, kw_only=True)
class Truncated(Altered):
    """`base`, given that it lies between `lower` and `upper`."""

    base: Output = Normal()
    lower: float | None = 0.0
    upper: float | None = None

    def check(self) -> None:
        if not self.base.is_continuous:
            raise InputError("base", type(self.base).__name__, "only a continuous output can be truncated.")
        if self.lower is not None and self.upper is not None and self.upper <= self.lower:
            raise InputError("upper", self.upper, f"give a number above lower={self.lower:g}, or null.")

    def law(self, a: Tensor) -> Any:
        from contract_lab.noise.applied_laws import Truncated as Law

        return Law(self.base.law(a), self.lower, self.upper)


@dataclass(frozen=True, kw_only=True)
class Atom(Altered):
    """X is `at` with the given probability, and otherwise follows `base`."""

    base: Output = LogNormal()
    probability: float = setting(0.2, at_least=0, at_most=1)
    at: float = 0.0

    is_continuous: ClassVar[bool] = False
    has_density: ClassVar[bool] = False

    def check(self) -> None:
        _check_single("base", self.base)

    def law(self, a: Tensor) -> Any:
        from contract_lab.noise.applied_laws import WithAtom

        return WithAtom(self.base.law(a), self.probability, self.at)


@dataclass(frozen=True, kw_only=True)
class Tuple(Output):
    """Two independent outputs of the same action. X is `share` of the first and the rest of the second."""

    first: Output = Normal()
    second: Output = Gamma()
    share: float = setting(0.5, at_least=0, at_most=1)

    is_continuous: ClassVar[bool] = False
    has_density: ClassVar[bool] = False

    def check(self) -> None:
        _check_single("first", self.first)
        _check_single("second", self.second)

    @property
    def actions(self) -> tuple[float, float]:  # type: ignore[override]
        lower, upper = zip(self.first.actions, self.second.actions, strict=True)
        return max(lower), min(upper)

    def law(self, a: Tensor) -> Any:
        return self.first.law(a), self.second.law(a)

    def total(self, x: Any) -> Tensor:
        return self.share * x[0] + (1 - self.share) * x[1]

    def mean(self, a: Any) -> Any:
        return self.total((self.first.mean(a), self.second.mean(a)))

    def spread(self, a: Any) -> Any:
        return ((self.share * self.first.spread(a)) ** 2 + ((1 - self.share) * self.second.spread(a)) ** 2) ** 0.5


def _check_single(key: str, part: Output) -> None:
    if isinstance(part, Tuple) or (isinstance(part, Empirical) and part.smoothing is not None):
        raise InputError(key, type(part).__name__, "give an output that is one draw, not a tuple or a smoothed sample.")


@dataclass(frozen=True, eq=False)
class _Sample:
    """A file's numbers. Being no field, they are part of a model's structure and not of its parameters."""

    deviations: np.ndarray  # from their mean
    spread: float
    weights: np.ndarray | None = None  # equal, unless the sample is condensed


@functools.lru_cache(maxsize=16)
def _read_sample(file: CsvFile, digest: str, column: str | int | None, check_totals: bool) -> _Sample:
    values = read_sample(file, column, check_totals)
    if values.min() == values.max():
        raise file.refusal(f"its only number is {values[0]:g}; give a sample with some spread.")
    return _Sample(values - values.mean(), float(values.std()))


@functools.lru_cache(maxsize=64)
def _condensed_sample(sample: _Sample, smoothing: float) -> _Sample:
    """Fewer numbers that give the same law under this smoothing, or under any that is wider."""
    deviations, weights = condensed(sample.deviations, smoothing * sample.spread)
    return _Sample(deviations, sample.spread, weights)


@dataclass(frozen=True, kw_only=True)
class Empirical(Output):
    """X = a + scale (S - the mean of S), where S is one of the numbers in a column of a CSV file."""

    file: str | None = None
    column: str | int | None = None  # a name, or a number from 1
    decimal: str | None = setting(None, choices=(".", ","))
    header: bool | None = None
    encoding: str | None = None
    check_totals: bool = True
    scale: float = setting(1.0, above=0)
    smoothing: float | None = setting(None, above=0)  # adds normal noise with this share of the sample's spread

    is_continuous: ClassVar[bool] = False
    has_density: ClassVar[bool] = False

    def check(self) -> None:
        if self.file is not None:
            file = CsvFile(self.file, "file", self.header, self.decimal, self.encoding)
            sample = _read_sample(file, file.digest(), self.column, self.check_totals)
            if self.smoothing is not None:  # rounded down to a power of two, so that a sweep's lanes share samples
                sample = _condensed_sample(sample, 2.0 ** math.floor(math.log2(self.smoothing)))
            object.__setattr__(self, "_sample", sample)

    @property
    def sample(self) -> _Sample:
        if self.file is None:
            raise InputError("output.file", None, "give the path of a CSV file with a column of outcomes.")
        return self._sample  # type: ignore[attr-defined]

    def law(self, a: Tensor) -> Any:
        from contract_lab.noise.applied_laws import Empirical as Law

        if self.smoothing is None:
            return Law(self.sample.deviations, loc=a, scale=self.scale)
        kernel = torch.distributions.Normal(a, self.smoothing * self.spread(a))
        return Law(self.sample.deviations, self.sample.weights, scale=self.scale), kernel

    def total(self, x: Tensor) -> Tensor:
        return x if self.smoothing is None else x.sum()

    def spread(self, a: Any) -> Any:
        return self.scale * self.sample.spread
