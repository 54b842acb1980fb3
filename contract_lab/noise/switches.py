"""The quantities whose signs pick a branch of a utility, found by watching the torch calls that it makes."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_AT_ZERO = {"relu", "abs", "absolute", "sign", "sgn", "signbit", "heaviside", "leaky_relu", "prelu", "elu", "selu"}
_BETWEEN_TWO = {"maximum", "minimum", "max", "min", "fmax", "fmin", "gt", "ge", "lt", "le", "threshold", "l1_loss"}
_BETWEEN_TWO |= {"greater", "greater_equal", "less", "less_equal"}
_CLAMPS = {"clamp", "clip", "clamp_min", "clamp_max", "hardtanh"}
_RANKINGS = {"max", "min", "amax", "amin", "argmax", "argmin", "sort", "argsort", "median", "topk", "kthvalue"}
_JUMP_OFFSETS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "round": 0.5}  # and how far past a whole number each jumps
_CONTINUOUS = {"relu", "abs", "absolute", "leaky_relu", "maximum", "minimum", "max", "min", "amax", "amin", *_CLAMPS}
STEPS = (-8, 32)  # whole numbers between which a rounded quantity's jumps are followed
MAX_SWITCHES = 256  # of one call's switches; a larger call is about the action or the contract, or is a network's layer
MAX_RANKED = 6  # entries whose every pair is a switch
_WATCHED = contextvars.ContextVar("watched", default=True)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """For comparisons that stand in for a user's call and are no part of the model."""
    token = _WATCHED.set(False)
    try:
        yield
    finally:
        _WATCHED.reset(token)


@dataclass(frozen=True)
class Payoffs:
    """What a rule may ask of a model at one action and contract."""

    outputs: Callable[[Tensor], Tensor]  # x -> the utilities and constraints
    kinks: Tensor | None  # the outcomes that the user declared, which count if the outcome is one number
    map_rows: Callable[..., Any]  # (function, *tensors) over their leading dimension
    density: Callable[[Tensor], Any] | None = None  # a user's own log_prob, which may have kinks too

    def switches(self, x: Tensor, wanted: Sequence[int] | None = None) -> Tensor:
        """All the switches at the outcome x, declared kinks first; or those at the positions `wanted`."""
        enough = None if wanted is None else max(wanted) + 1
        declared = self.kinks
        found = (
            [] if declared is None or x.numel() > 1 else [(x.reshape(-1, 1) - declared.clamp(-1e15, 1e15)).reshape(-1)]
        )
        recorder = _Recorder(found, enough)
        with contextlib.suppress(_Enough):
            recorder.stop_if_enough()
            with recorder:
                self._evaluate(x)
        # Where Python branches on the outcome, the later switches may never be reached.
        values = torch.cat([*found, torch.ones(max(0, (enough or 0) - recorder.count))])
        return values if wanted is None else values[list(wanted)]

    def may_switch(self, x: Tensor) -> bool:
        """Whether any switch, of any size, is computed from the outcome: it would be NaN where the outcome is."""
        declared, recorder = self.kinks, _Recorder([], None, math.inf)
        try:
            with recorder:
                self._evaluate(x * torch.nan)
        except (RuntimeError, ValueError, IndexError):  # it rounds the outcome, or looks something up by it
            return True
        return any(switch.isnan().any() for switch in recorder.found) or (declared is not None and len(declared) > 0)

    def every_switch(self, x: Tensor, jumps_only: bool) -> Tensor:
        """Those of any size, or only those at which a utility may jump."""
        recorder = _Recorder([torch.zeros(0)], None, math.inf, _CONTINUOUS if jumps_only else ())
        with recorder:
            self._evaluate(x)
        return torch.cat(recorder.found)

    def _evaluate(self, x: Tensor) -> None:
        self.outputs(x)
        if self.density is not None:
            self.density(x)


class _Enough(BaseException):
    """Ends a utility's evaluation early. A user's `except Exception` must not catch it."""


class _Recorder(TorchFunctionMode):
    def __init__(
        self, found: list[Tensor], enough: int | None, largest: float = MAX_SWITCHES, ignored: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.found, self.enough, self.count = found, enough, sum(map(len, found))
        self.largest, self.ignored = largest, ignored

    def stop_if_enough(self) -> None:
        if self.enough is not None and self.count >= self.enough:
            raise _Enough

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", "").strip("_"), kwargs or {}
        is_real = args and isinstance(args[0], Tensor) and args[0].is_floating_point()
        if is_real and args[0].numel() <= self.largest and name not in self.ignored and _WATCHED.get():
            for switch in _switches_of(name, args, kwargs):
                if switch.numel() <= self.largest:
                    self.found.append(switch.reshape(-1))
                    self.count += switch.numel()
            self.stop_if_enough()
        return func(*args, **kwargs)


def _switches_of(name: str, args: Any, kwargs: Any) -> list[Tensor]:
    x, others = args[0], [*args[1:], *kwargs.values()]
    if name in _AT_ZERO:
        return [x + 0]  # a copy, since the call may write into x
    if name in _CLAMPS:
        return [x - limit for limit in others if limit is not None and not isinstance(limit, bool)]
    if name in _JUMP_OFFSETS and not others and x.numel() == 1:
        return [x.reshape(1) - (torch.arange(*STEPS) + _JUMP_OFFSETS[name])]
    if name == "relu6":
        return [x + 0, x - 6]
    if name == "bucketize":
        return [x[..., None] - others[0]]
    if name == "searchsorted":
        return [torch.as_tensor(others[0])[..., None] - x] if x.dim() == 1 else []
    if name in _RANKINGS and not (others and isinstance(others[0], Tensor)):
        flat = x.reshape(-1)
        return [flat[i + 1 :] - flat[i] for i in range(len(flat) - 1)] if len(flat) <= MAX_RANKED else []
    return [x - others[0]] if name in _BETWEEN_TWO and others else []
