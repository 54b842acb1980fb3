"""Wage schedules: pay as a function of the contract t and the outcome x."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from contract_lab.core.domains import Box
from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting
from contract_lab.core.lazy import torch

if TYPE_CHECKING:
    from torch import Tensor

INF = math.inf
MAX_KNOTS = 65


@dataclass(frozen=True)
class Frame:
    """What a schedule needs to know of its model. Inside the utilities the numbers are tensors."""

    floor: Any  # None: no limited liability
    cap: Any  # None: no cap
    centre: Any  # a typical outcome
    spread: Any  # and its standard deviation
    first: Any  # the range of outcomes that matter
    last: Any

    @property
    def limits(self) -> list[Any]:
        return [limit for limit in (self.floor, self.cap) if limit is not None]

    @property
    def lowest(self) -> float:
        return -INF if self.floor is None else self.floor

    @property
    def highest(self) -> float:
        return INF if self.cap is None else self.cap

    @property
    def reach(self) -> float:
        """A typical difference between outcomes, and so between wages."""
        return (self.last - self.first) / 8


class Wage(Checked):
    def pay(self, t: Tensor, x: Tensor, frame: Frame) -> Tensor:
        raise NotImplementedError

    def box(self, frame: Frame) -> Box:
        raise NotImplementedError

    def kinks(self, t: Tensor, frame: Frame) -> list[Tensor]:
        """Outcomes at which pay is not smooth."""
        return []


class Step(Wage):
    """t[0] + t[1] times a step from 0 to 1, so the cap is a constraint on t[0] + t[1]."""


def _crossing(rise: Tensor, slope: Tensor) -> Tensor:
    """rise / slope. A flat line never crosses, so a tiny slope puts the crossing beyond every outcome."""
    return rise / torch.where(slope.abs() < 1e-30, 1e-30, slope)


def _base_bonus_and(outcome: str, frame: Frame) -> Box:
    lower, upper, centre = [frame.lowest, 0, -INF], [frame.highest, INF, INF], [0, 0, frame.centre]
    return Box(lower, upper, scale=frame.reach, centre=centre, names=("base", "bonus", outcome))


def _limited(wage: Tensor, floor: Any, cap: Any) -> Tensor:
    # torch.maximum would halve the gradient of a wage that sits exactly on its floor.
    wage = wage if floor is None else torch.where(wage < floor, floor, wage)
    return wage if cap is None else torch.where(wage > cap, cap, wage)


@dataclass(frozen=True, kw_only=True)
class Linear(Wage):
    """intercept + slope x, cut off at the floor and the cap."""

    def pay(self, t: Tensor, x: Tensor, frame: Frame) -> Tensor:
        return _limited(t[0] + t[1] * x, frame.floor, frame.cap)

    def box(self, frame: Frame) -> Box:
        scale = [frame.reach + abs(frame.centre) / 2, 0.5]
        return Box([-INF, 0], [INF, INF], scale=scale, names=("intercept", "slope"))

    def kinks(self, t: Tensor, frame: Frame) -> list[Tensor]:
        return [_crossing(limit - t[0], t[1]) for limit in frame.limits]


@dataclass(frozen=True, kw_only=True)
class CallOption(Wage):
    """base + slope max(x - strike, 0), cut off at the cap."""

    def pay(self, t: Tensor, x: Tensor, frame: Frame) -> Tensor:
        return _limited(t[0] + t[1] * (x - t[2]).relu(), None, frame.cap)

    def box(self, frame: Frame) -> Box:
        return Box(
            [frame.lowest, 0, -INF],
            [frame.highest, INF, INF],
            scale=[frame.reach, 0.5, frame.reach],
            centre=[0, 0, frame.centre],
            names=("base", "slope", "strike"),
        )

    def kinks(self, t: Tensor, frame: Frame) -> list[Tensor]:
        return [t[2]] if frame.cap is None else [t[2], t[2] + _crossing(frame.cap - t[0], t[1])]


@dataclass(frozen=True, kw_only=True)
class Sigmoid(Step):
    """lambda + mu sigmoid((x - centre) / width). Null takes a low outcome and the outcome's spread."""

    centre: float | None = None
    width: float | None = setting(None, above=0)

    def pay(self, t: Tensor, x: Tensor, frame: Frame) -> Tensor:
        centre = (frame.first + frame.centre) / 2 if self.centre is None else self.centre
        return t[0] + t[1] * ((x - centre) / (frame.spread if self.width is None else self.width)).sigmoid()

    def box(self, frame: Frame) -> Box:
        return Box([frame.lowest, 0], [frame.highest, INF], scale=frame.reach, names=("lambda", "mu"))


@dataclass(frozen=True, kw_only=True)
class Bonus(Step):
    """base + bonus sigmoid((x - threshold) / width). Null takes a quarter of the outcome's spread."""

    width: float | None = setting(None, above=0)

    def pay(self, t: Tensor, x: Tensor, frame: Frame) -> Tensor:
        return t[0] + t[1] * ((x - t[2]) / (frame.spread / 4 if self.width is None else self.width)).sigmoid()

    def box(self, frame: Frame) -> Box:
        return _base_bonus_and("threshold", frame)


@dataclass(frozen=True, kw_only=True)
class Quota(Step):
    """base, plus a bonus if x reaches the quota."""

    def pay(self, t: Tensor, x: Tensor, frame: Frame) -> Tensor:
        return t[0] + t[1] * (x >= t[2])

    def box(self, frame: Frame) -> Box:
        return _base_bonus_and("quota", frame)


@dataclass(frozen=True, kw_only=True)
class PiecewiseLinear(Wage):
    """t is the wage at each knot; pay is flat beyond the ends. A count spreads the knots over the likely outcomes."""

    knots: int | tuple[float, ...] = 5

    def check(self) -> None:
        if not 2 <= self.count <= MAX_KNOTS:
            raise InputError("knots", self.knots, f"give 2 to {MAX_KNOTS} knots, or use the free wage.")
        if isinstance(self.knots, tuple) and any(left >= right for left, right in itertools.pairwise(self.knots)):
            raise InputError("knots", self.knots, "list the outcomes in increasing order.")

    @property
    def count(self) -> int:
        return self.knots if isinstance(self.knots, int) else len(self.knots)

    def positions(self, frame: Frame) -> Tensor:
        if isinstance(self.knots, int):
            return frame.first + (frame.last - frame.first) * torch.linspace(0, 1, self.knots)
        return torch.as_tensor(self.knots)

    def pay(self, t: Tensor, x: Tensor, frame: Frame) -> Tensor:
        knots = self.positions(frame)
        left = (x > knots[1:-1]).sum().reshape(1)
        start, end = knots.gather(0, left), knots.gather(0, left + 1)
        share = ((x - start) / (end - start)).clamp(0, 1)
        return ((1 - share) * t.gather(0, left) + share * t.gather(0, left + 1))[0]

    def box(self, frame: Frame) -> Box:
        names = [f"w{index}" for index in range(self.count)]
        return Box(frame.lowest, frame.highest, shape=(self.count,), scale=frame.reach, names=names)

    def kinks(self, t: Tensor, frame: Frame) -> list[Tensor]:
        return [self.positions(frame)]


@dataclass(frozen=True, kw_only=True)
class Free(Wage):
    """Any schedule: t[0] is the wage at the outcome in hand. With `rising`, it may not fall as the outcome rises."""

    rising: bool = False

    def box(self, frame: Frame) -> Box:
        return Box([frame.lowest], [frame.highest], scale=frame.reach, names=("wage",))
