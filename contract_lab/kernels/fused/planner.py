"""Play a tape back on memory that holds piecewise expressions, and leave to torch the steps that do not fit them."""

from __future__ import annotations

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from contract_lab.kernels.fused.plan import Buffer, Plan, TorchCall
from contract_lab.kernels.fused.vectors import Piece, Vector
from contract_lab.kernels.graph import ZERO, UntraceableError
from contract_lab.kernels.lowering.pointwise import as_dtype, pointwise_rule, truth
from contract_lab.kernels.scalars import Scalar
from contract_lab.kernels.tape import Number, Step, Tape, Window, substituted

MAX_PIECES = 48  # of one vector; more mean that Python loops over its entries, which no loop here can replace


class _UnfusedError(Exception):
    """This step is not a sweep along one dimension."""


class Planner:
    def __init__(self, tape: Tape) -> None:
        self.tape, self.plan = tape, Plan()
        self.contents: dict[int, Vector] = {}  # by storage
        self.held: dict[int, int] = {}  # the buffer that holds a storage's present contents, where one does

    def add_input(self, window: Window, phase: int) -> int:
        self._hold(window.storage, self.plan.add(Buffer(window.size, phase)))
        return self.held[window.storage]

    def play(self, step: Step) -> None:
        try:
            self._fuse(step)
        except _UnfusedError:
            self._leave_to_torch(step)

    def result(self, window: Window) -> Vector:
        """A window's entries in row-major order, whatever its strides."""
        try:
            return self._read(window)
        except _UnfusedError:
            strides = tuple(math.prod(window.shape[dim + 1 :]) for dim in range(len(window.shape)))
            copy = Window(len(self.tape.sizes), window.shape, strides, 0, window.dtype)
            self.tape.sizes.append(window.size)
            options = (("memory_format", torch.contiguous_format),)
            self._leave_to_torch(Step(torch.ops.aten.clone.default, (window,), options, (copy,), frozenset(), False))
            return self._read(copy)

    def _fuse(self, step: Step) -> None:
        result = step.results[0]
        args, options = substituted(step.args, self._number), dict(substituted(step.options, self._number))
        is_sparse = any(isinstance(arg, torch.Tensor) for arg in args)
        if is_sparse or not all(window.size for window in (result, *step.operands)):
            raise _UnfusedError
        if len(step.results) == 1 and (rule := pointwise_rule(step)):
            self._map(lambda *entries: rule(*entries, **options), args, result)
        elif step.name in _PLACEMENTS:
            self._place(result, *_PLACEMENTS[step.name](result, *args))
        elif step.name in ("sum", "mean") and args[0].size == result.size and args[0].dtype == result.dtype:
            self._write(result, self._read(args[0]))
        elif step.name in ("mm", "bmm") and args[0].shape[-1] == 1:
            self._map(operator.mul, args, result)
        elif step.name in _REDUCTIONS and len(step.results) == 1 and result.size == 1 and not options:
            vectors = [self._read(arg) if isinstance(arg, Window) else arg for arg in args]
            value = as_dtype(_REDUCTIONS[step.name](self.plan, *vectors), result.dtype, fractional=False)
            self._write(result, [Piece(1, value.node)])
        else:
            raise _UnfusedError

    def _map(self, rule: Callable[..., Scalar], args: tuple[Any, ...], result: Window) -> None:
        order = sorted(range(len(result.shape)), key=lambda dim: -result.strides[dim])  # as the result lies in memory
        vectors = [self._read(_permuted(_expanded(x, result.shape), order)) for x in args if isinstance(x, Window)]
        constant = self.plan.scalar(ZERO).constant

        def entry(*entries: Scalar) -> Scalar:
            given = iter(entries)
            scalars = [next(given) if isinstance(x, Window) else x for x in args]
            return rule(*(constant(x) if isinstance(x, float | int) else x for x in scalars))

        try:
            vector = self.plan.mapped(entry, *vectors)
        except UntraceableError as error:  # an option that the rule does not cover
            raise _UnfusedError from error
        self._write(_permuted(result, order), vector)

    def _place(self, result: Window, filler: float, parts: list[tuple[Window, Window]]) -> None:
        """`parts` are pairs of a target within `result` and its source."""
        vectors = [(target, self._read(source)) for target, source in parts if target.size]
        self._write(result, [Piece(result.size, self.plan.graph.constant(filler))])
        for target, vector in vectors:
            self._write(target, vector)

    def _leave_to_torch(self, step: Step) -> None:
        reads = {operand.storage: self._buffer(operand.storage) for operand in step.operands}
        dtypes = {operand.storage: operand.dtype for operand in step.operands}
        call, needs = TorchCall(step, dtypes, reads, {}), frozenset(reads.values())
        for storage in dict.fromkeys(result.storage for result in step.results):
            buffer = Buffer(self.tape.sizes[storage], self.plan.phase_of(needs), call, needs)
            call.writes[storage] = self.plan.add(buffer)
            self._hold(storage, call.writes[storage])

    def _number(self, value: Window | Number) -> Any:
        return self.tape.numbers[value.position] if isinstance(value, Number) else value

    def _read(self, window: Window) -> Vector:
        stride, contents = _stride(window), self._contents(window.storage)
        is_part = stride > 0 and 1 < window.size < self.tape.sizes[window.storage]
        if is_part and self.plan.is_costly(contents):  # or each shifted copy would compute it again
            self._buffer(window.storage)
        return self.plan.sliced(self.contents[window.storage], window.offset, window.size, stride)

    def _write(self, window: Window, vector: Vector) -> None:
        if _stride(window) != 1:
            raise _UnfusedError
        size, end = self.tape.sizes[window.storage], window.offset + window.size
        old = self._contents(window.storage) if window.size < size else []
        new = [*self.plan.sliced(old, 0, window.offset), *vector, *self.plan.sliced(old, end, size - end)]
        if len(new) > MAX_PIECES:
            raise UntraceableError("it works on its entries one at a time")
        self.contents[window.storage] = new
        self.held.pop(window.storage, None)

    def _contents(self, storage: int) -> Vector:
        if storage not in self.contents:
            size, given = self.tape.sizes[storage], self.tape.constants.get(storage)
            if given is None or (given[0] == given[-1] and bool((given == given[0]).all())):
                self.contents[storage] = [
                    Piece(size, self.plan.graph.constant(0 if given is None else given[0].item()))
                ]
            else:
                buffer = self.plan.add(Buffer(size, 0, constant=given.double()))
                self.contents[storage] = self.plan.whole(buffer, size)
            if given is not None:
                self.held.setdefault(storage, self.plan.add(Buffer(size, 0, constant=given)))
        return self.contents[storage]

    def _buffer(self, storage: int) -> int:
        if storage not in self.contents and storage in self.tape.constants:  # in its own dtype, for torch
            given = self.tape.constants[storage]
            return self.held.setdefault(storage, self.plan.add(Buffer(len(given), 0, constant=given)))
        if storage not in self.held:
            self._hold(storage, self.plan.stored(self._contents(storage)))
        return self.held[storage]

    def _hold(self, storage: int, buffer: int) -> None:
        self.held[storage], self.contents[storage] = buffer, self.plan.whole(buffer, self.tape.sizes[storage])


def _stride(window: Window) -> int:
    """The one step between its entries, in row-major order."""
    dims = [(length, stride) for length, stride in zip(window.shape, window.strides, strict=True) if length != 1]
    if any(outer != length * inner for (_, outer), (length, inner) in itertools.pairwise(dims)):
        raise _UnfusedError
    return dims[-1][1] if dims else 1


def _expanded(window: Window, shape: tuple[int, ...]) -> Window:
    kept = [stride if length != 1 else 0 for length, stride in zip(window.shape, window.strides, strict=True)]
    return dataclasses.replace(window, shape=shape, strides=(*[0] * (len(shape) - len(kept)), *kept))


def _permuted(window: Window, order: list[int]) -> Window:
    shape, strides = (tuple(values[dim] for dim in order) for values in (window.shape, window.strides))
    return dataclasses.replace(window, shape=shape, strides=strides)


def _narrowed(window: Window, dim: int, start: int | None, end: int | None) -> Window:
    span, shape = range(window.shape[dim])[start:end], list(window.shape)
    shape[dim] = len(span)
    return dataclasses.replace(window, shape=tuple(shape), offset=window.offset + span.start * window.strides[dim])


Placement = tuple[float, list[tuple[Window, Window]]]


def _joined(result: Window, parts: tuple[Window, ...], dim: int = 0) -> Placement:
    pairs, begin = [], 0
    for part in parts:
        end = begin + part.size * result.shape[dim] // result.size
        pairs.append((_narrowed(result, dim, begin, end), part))
        begin = end
    return 0, pairs


def _rolled(result: Window, source: Window, shifts: tuple[int, ...], dims: tuple[int, ...] = ()) -> Placement:
    if len(shifts) > 1 or (not dims and len(source.shape) != 1):
        raise _UnfusedError
    dim = dims[0] if dims else 0
    cut = -shifts[0] % source.shape[dim]
    return _joined(result, (_narrowed(source, dim, cut, None), _narrowed(source, dim, 0, cut)), dim)


def _padded(result: Window, source: Window, widths: tuple[int, ...], value: float = 0) -> Placement:
    for back, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        source = _narrowed(source, -back, max(0, -before), source.shape[-back] - max(0, -after))
        result = _narrowed(result, -back, max(0, before), result.shape[-back] - max(0, after))
    return value, [(result, source)]


def _unsliced(
    result: Window, source: Window, shape: Any, dim: int, start: int, end: int | None, step: int
) -> Placement:
    if step != 1:
        raise _UnfusedError
    return 0, [(_narrowed(result, dim, start, end), source)]


def _dot(plan: Plan, x: Vector, y: Vector) -> Scalar:
    return plan.sum(plan.mapped(operator.mul, x, y))


def _norm(plan: Plan, vector: Vector, order: float = 2, *_: Any) -> Scalar:
    if order == math.inf:
        return plan.max(plan.mapped(abs, vector))
    if order <= 0:
        raise _UnfusedError
    return plan.sum(plan.mapped(lambda x: x * x if order == 2 else abs(x) ** order, vector)) ** (1 / order)


# From the result's window and the operator's arguments.
_PLACEMENTS: dict[str, Callable[..., Placement]] = {
    "cat": _joined,
    "stack": _joined,
    "roll": _rolled,
    "constant_pad_nd": _padded,
    "slice_backward": _unsliced,
    "select_backward": lambda result, source, shape, dim, at: _unsliced(
        result, source, shape, dim, at, at + 1 or None, 1
    ),
}
# To one number.
_REDUCTIONS: dict[str, Callable[..., Scalar]] = {
    **dict.fromkeys(("dot", "mv", "mm", "bmm"), _dot),
    **dict.fromkeys(("max", "amax"), lambda plan, vector, *_: plan.max(vector)),
    **dict.fromkeys(("min", "amin"), lambda plan, vector, *_: -plan.max(plan.mapped(operator.neg, vector))),
    "sum": lambda plan, vector, *_: plan.sum(vector),
    "mean": lambda plan, vector, *_: plan.sum(vector) / sum(piece.length for piece in vector),
    "any": lambda plan, vector, *_: plan.sum(plan.mapped(truth, vector)),
    "all": lambda plan, vector, *_: plan.sum(plan.mapped(lambda x: x.equals(0), vector)).equals(0),
    "linalg_vector_norm": _norm,
}
