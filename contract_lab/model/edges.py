"""Give roots, powers and logs usable derivatives on the edge of their domain and beyond it, with the same values.

The slope of sqrt at 0 is infinite, and autograd multiplies it by the zeros of a table or a relu to get NaN. Here it is
huge and finite. Likewise a NaN in the branch that `torch.where` drops no longer reaches the gradient.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from contract_lab.noise.switches import in_place_of

OFF_ZERO = 2.0**-200  # slopes are taken here in place of 0; the square of a second derivative there is still finite
_POWERS = {"pow", "__pow__"}


def _is_fractional_power(name: str, args: Any) -> bool:
    if name not in _POWERS or len(args) != 2:
        return False
    return args[1].is_floating_point() if isinstance(args[1], Tensor) else not float(args[1]).is_integer()


def _has_float_argument(args: Any, kwargs: Any) -> bool:
    return bool(args) and not kwargs and isinstance(args[0], Tensor) and args[0].is_floating_point()


class EdgeWatch(TorchFunctionMode):
    """Finds out whether the functions run under it need an `EdgeGuard` or `FlatSteps`."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    @property
    def found(self) -> bool:
        return "root" in self.seen or {"log", "where"} <= self.seen

    @property
    def found_steps(self) -> bool:
        return not self.seen.isdisjoint(_STEPS)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        is_root = _has_float_argument(args, kwargs) and (name == "sqrt" or _is_fractional_power(name, args))
        self.seen.add("root" if is_root else name)
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def guard(edges: bool, steps: bool) -> Iterator[None]:
    with EdgeGuard() if edges else contextlib.nullcontext(), FlatSteps() if steps else contextlib.nullcontext():
        yield


class EdgeGuard(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if _has_float_argument(args, kwargs):
            if name == "sqrt":
                return in_place_of(func, args, _sqrt)
            if name == "log":
                return in_place_of(func, args, _log)
            if _is_fractional_power(name, args):
                return in_place_of(func, args, _power)
        return func(*args, **(kwargs or {}))


def _sqrt(x: Tensor) -> Tensor:
    negative = x < 0
    return torch.where(negative, math.nan, (torch.where(negative, 1.0, x) + OFF_ZERO).sqrt() - OFF_ZERO**0.5)


def _log(x: Tensor) -> Tensor:
    inside = x > 0
    return torch.where(inside, torch.where(inside, x, 1.0).log(), torch.where(x == 0, -math.inf, math.nan))


def _power(x: Tensor, exponent: Tensor | float) -> Tensor:
    given = torch.as_tensor(exponent)
    undefined, edge = (x < 0) & (given.floor() != given), (x == 0) & (given > 0)
    power = torch.where(undefined, 1.0, torch.where(edge, x + OFF_ZERO, x)) ** exponent
    return torch.where(undefined, math.nan, torch.where(edge, power - power.detach(), power))


class FlatSteps(TorchFunctionMode):
    """Gives `//` and `heaviside` the slope of 0 that `floor` has."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in _STEPS:
            return func(*args, **(kwargs or {}))
        return in_place_of(func, args, _STEPS[func.__name__], kwargs)


def _floor_divide(input: Any, other: Any) -> Tensor:
    return torch.div(input, other, rounding_mode="floor")


def _heaviside(input: Tensor, values: Tensor) -> Tensor:
    return torch.where(input == 0, values, (input > 0).to(input.dtype))


# Torch has no derivative for these. Their substitutes take its own keywords.
_STEPS: dict[str, Callable[..., Tensor]] = {
    "heaviside": _heaviside,
    "floor_divide": _floor_divide,
    "__floordiv__": _floor_divide,
    "__rfloordiv__": lambda x, y: _floor_divide(y, x),
}


class PlainAbs(TorchFunctionMode):
    """abs as a product. Its own second derivative makes torch import its compiler, which takes seconds."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("abs", "__abs__", "absolute") and _has_float_argument(args, kwargs):
            return args[0] * args[0].detach().sign()
        return func(*args, **(kwargs or {}))
