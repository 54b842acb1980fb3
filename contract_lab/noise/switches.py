"""The quantities whose signs pick a branch of a utility, found among the ATen operations that it makes."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from contract_lab.noise.calls import Call
from contract_lab.noise.kinked_operations import (
    CONTINUOUS,
    MAX_CONE,
    RANKINGS,
    ROUNDINGS,
    SWITCHES,
    UnfollowedError,
    is_length,
)

MAX_SWITCHES = 256  # of one call's switches; a larger call is about the action or the contract, or is a network's layer
MAX_RANKED = 6  # entries whose every pair is a switch
_UNWATCHED = {"__get__", "__getitem__", "__setitem__"}  # frequent calls that only move entries
# These make a square, pass it on or undo it.
_OF_SQUARES = {"pow", "mul", "dot", "mse_loss", "var", "div", "add", "sum", "mean", "sqrt", "rsqrt", "std"}
_LINEAR = {"add", "sub", "rsub", "neg", "mul", "div"}  # which pass a length on
_WATCHED = {*SWITCHES, *RANKINGS, *_OF_SQUARES, *_LINEAR}
_RECORDER: contextvars.ContextVar[_Recorder | None] = contextvars.ContextVar("recorder", default=None)


def in_place_of(function: Any, args: Any, substitute: Callable[..., Tensor], options: Any = None) -> Tensor:
    """`substitute(*args)` with the switches of `function(*args)`: its own comparisons are no part of the model."""
    recorder, options = _RECORDER.get(), options or {}
    return substitute(*args, **options) if recorder is None else recorder.watch(function, args, options, substitute)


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
            self._evaluate(x, recorder)
        # Where Python branches on the outcome, the later switches may never be reached.
        values = torch.cat([*found, torch.ones(max(0, (enough or 0) - recorder.count))])
        return values if wanted is None else values[list(wanted)]

    def may_switch(self, x: Tensor) -> bool:
        """Whether any switch, of any size, is computed from the outcome: it would be NaN where the outcome is."""
        declared, recorder = self.kinks, _Recorder([], None, math.inf)
        try:
            self._evaluate(x * torch.nan, recorder)
        except (RuntimeError, ValueError, IndexError):  # it rounds the outcome, or looks something up by it
            return True
        return any(switch.isnan().any() for switch in recorder.found) or (declared is not None and len(declared) > 0)

    def every_switch(self, x: Tensor, jumps_only: bool) -> Tensor:
        """Those of any size, or only those at which a utility may jump."""
        recorder = _Recorder([torch.zeros(0)], None, math.inf, CONTINUOUS if jumps_only else ())
        self._evaluate(x, recorder)
        return torch.cat(recorder.found)

    def ranked(self, x: Tensor, length: int) -> Tensor | None:
        """The first row of this length that the utilities put in order, or of which they take an extreme."""
        recorder = _Recorder([], None, row_length=length)
        with contextlib.suppress(_Enough):
            self._evaluate(x, recorder)
        return recorder.row

    def unfollowed(self, x: Tensor, ignored: Collection[str] = ()) -> list[str]:
        """The operations on the outcome that have kinks or jumps, and give no switches."""
        recorder = _Recorder([], None, math.inf, ignored)
        with contextlib.suppress(RuntimeError, ValueError, IndexError):
            self._evaluate(x * torch.nan, recorder)
        return list(dict.fromkeys(name for name, operand in recorder.unfollowed if operand.isnan().any()))

    def _evaluate(self, x: Tensor, recorder: _Recorder) -> None:
        token = _RECORDER.set(recorder)
        try:
            with recorder:
                self.outputs(x)
                if self.density is not None:
                    self.density(x)
        finally:
            _RECORDER.reset(token)


class _Enough(BaseException):
    """Ends a utility's evaluation early. A user's `except Exception` must not catch it."""


class _Recorder(TorchFunctionMode):
    def __init__(
        self,
        found: list[Tensor],
        enough: int | None,
        largest: float = MAX_SWITCHES,
        ignored: Collection[str] = (),
        row_length: int | None = None,
    ) -> None:
        super().__init__()
        self.found, self.enough, self.count = found, enough, sum(map(len, found))
        self.largest, self.ignored, self.row_length = largest, ignored, row_length
        self.row: Tensor | None = None  # the first of that length to be ranked, which ends the evaluation
        self.unfollowed: list[tuple[str, Tensor]] = []  # each call's name, with an operand
        self._busy = False
        # By id, with the tensor itself, which keeps that id in use.
        self._squares: dict[int, tuple[Tensor, list[Tensor]]] = {}  # with the quantities that were squared
        self._lengths: dict[int, tuple[Tensor, Tensor]] = {}  # with what is left if a length in it is 0
        self._whole: dict[int, Tensor] = {}

    def stop_if_enough(self) -> None:
        if self.enough is not None and self.count >= self.enough:
            raise _Enough

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _UNWATCHED:
            return func(*args, **(kwargs or {}))
        return self.watch(func, args, kwargs or {}, func)

    def watch(self, function: Any, args: Any, options: dict[str, Any], run: Any) -> Any:
        """Note the switches of one call, and then `run` it."""
        if self._busy:
            return run(*args, **options)
        self._busy = True
        try:
            with torch._C.DisableTorchFunction():
                call = Call(function, args, options)
                operations = call.operations() if call.size <= self.largest else ()
            last = max((i for i, x in enumerate(operations, 1) if x.name in _WATCHED), default=0)
            name, squared, rest = "", [], None
            for name, operands, named in call.replay(operations[:last]):
                squared = self._squared(name, operands)
                rest = self._without_length(name, operands, named) if last == len(operations) else None
                try:
                    self._note(name, operands, named)
                except UnfollowedError:
                    self.unfollowed += [(getattr(function, "__name__", name).strip("_"), x) for x in call.tensors]
            self.stop_if_enough()
            result = run(*args, **options)
            if squared and isinstance(result, Tensor):
                self._squares[id(result)] = result, squared
            if rest is not None and isinstance(result, Tensor):
                self._lengths[id(result)] = result, rest + torch.zeros(result.shape)
            if name in ROUNDINGS:
                self._whole[id(result)] = result
            return result
        finally:
            self._busy = False

    def _note(self, name: str, args: Any, options: dict[str, Any]) -> None:
        if name not in _WATCHED or name in self.ignored or (name == "_to_copy" and id(args[0]) in self._whole):
            return
        if not any(isinstance(x, Tensor) and x.is_floating_point() for x in args):
            return
        switches = SWITCHES[name](*args, **options) if name in SWITCHES else []
        if switches and (rests := self._rests(args)) is not None:
            switches += list(map(_without_root, switches, SWITCHES[name](*rests, **options)))
        if name == "std" and args[0].numel() == 2:
            switches += self._squared("var", args)
        is_root = name in ("sqrt", "rsqrt") or (
            name == "pow" and isinstance(args[0], Tensor) and not _is_whole(args[1])
        )
        if is_root:  # The root of a square bends as abs does.
            squared = self._squared_in(args[0])
            switches += squared if sum(x.numel() for x in squared) <= MAX_CONE * args[0].numel() else []
        if name in RANKINGS:
            rows = RANKINGS[name](*args, **options)
            if rows.shape == (1, self.row_length):
                self.row = rows[0]
                raise _Enough
            if rows.shape[1] > MAX_RANKED:
                raise UnfollowedError
            switches += [rows[:, i + 1 :] - rows[:, i, None] for i in range(rows.shape[1] - 1)]
        for switch in switches:
            if switch.numel() <= self.largest:
                self.found.append(switch.reshape(-1))
                self.count += switch.numel()

    def _rests(self, args: Any) -> list[Any] | None:
        """The arguments as they would be if the length in them were 0; None unless just one holds a length."""
        held = sum(id(x) in self._lengths for x in args) == 1
        return [self._lengths[id(x)][1] if id(x) in self._lengths else x for x in args] if held else None

    def _without_length(self, name: str, args: Any, options: dict[str, Any]) -> Tensor | None:
        """If the result is affine in a Euclidean length, what is left where that length is 0."""
        is_root = name == "sqrt" or (name == "pow" and isinstance(args[1], float) and args[1] == 0.5)
        if is_length(name, args) or (is_root and self._squared_in(args[0])):
            return torch.zeros(())
        rests = self._rests(args) if name in _LINEAR and not (name == "div" and id(args[1]) in self._lengths) else None
        return None if rests is None else getattr(torch, name)(*rests, **options)

    def _squared(self, name: str, args: Any) -> list[Tensor]:
        """If the result is a multiple of a sum of squares, the quantities in them."""
        match name:
            case "pow" if isinstance(args[1], int | float) and args[1] > 0 and args[1] % 2 == 0:
                return [args[0]]
            case "mul" | "dot" if args[0] is args[1]:
                return [args[0]]
            case "mse_loss":
                return [args[0] - args[1]]
            case "var" if args[0].numel() == 2:
                return [args[0].reshape(2).diff()]
            case "mul":
                return self._squared_in(args[0]) or self._squared_in(args[1])
            case "div" | "sum" | "mean":
                return self._squared_in(args[0])
            case "add" if self._squared_in(args[0]) and self._squared_in(args[1]):
                return self._squared_in(args[0]) + self._squared_in(args[1])
        return []

    def _squared_in(self, value: Any) -> list[Tensor]:
        return self._squares[id(value)][1] if id(value) in self._squares else []


def _without_root(switch: Tensor, rest: Tensor) -> Tensor:
    """A switch of the same sign. That of length - radius is length^2 - radius^2, whose roots have a closed form."""
    length = switch - rest
    return length * length.abs() + rest * rest.abs()


def _is_whole(exponent: Any) -> bool:
    return isinstance(exponent, int | float) and float(exponent).is_integer()
