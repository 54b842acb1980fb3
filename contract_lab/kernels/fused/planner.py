"""Play a tape back on memory that holds piecewise expressions, and leave to torch the steps that do not fit them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch

from contract_lab.kernels.fused.plan import Buffer, Plan, TorchCall
from contract_lab.kernels.fused.vectors import Piece, Vector
from contract_lab.kernels.fused.windows import PLACEMENTS, UnfusedError, expanded, flat_stride, permuted
from contract_lab.kernels.graph import ZERO, UntraceableError
from contract_lab.kernels.lowering.pointwise import as_dtype, pointwise_rule, truth
from contract_lab.kernels.scalars import Scalar
from contract_lab.kernels.tape import Number, Step, Tape, Window, substituted

MAX_PIECES = 48  # of one vector; more mean that Python loops over its entries, which no loop here can replace


class Outline(NamedTuple):
    """All that a plan takes from a tape."""

    steps: tuple[Step, ...]
    sizes: tuple[int, ...]
    numbers: tuple[float, ...]
    constants: tuple[tuple[int, float | None], ...]  # storages, with the one number that fills each, if one does

    @classmethod
    def of(cls, tape: Tape, outputs: Iterable[Window]) -> Outline:
        steps = tuple(tape.steps[position] for position in tape.needed(outputs))
        constants = tuple((storage, _only_number(values)) for storage, values in tape.constants.items())
        return cls(steps, tuple(tape.sizes), tuple(map(_comparable, tape.numbers)), constants)


def _only_number(values: torch.Tensor) -> float | None:
    if len(values) == 1 or (len(values) and values[0] == values[-1] and bool((values == values[0]).all())):
        return _comparable(float(values[0]))
    return None


def _comparable(number: float) -> float:
    """Tuples that hold the very same NaN are equal."""
    return math.nan if math.isnan(number) else number


class Planner:
    def __init__(self, outline: Outline) -> None:
        self.plan, self.sizes = Plan(), list(outline.sizes)
        self.numbers, self.constants = outline.numbers, dict(outline.constants)
        self.contents: dict[int, Vector] = {}  # by storage
        self.held: dict[int, int] = {}  # the buffer that holds a storage's present contents, where one does

    def add_input(self, window: Window, phase: int) -> int:
        self._hold(window.storage, self.plan.add(Buffer(window.size, phase)))
        return self.held[window.storage]

    def play(self, step: Step) -> None:
        try:
            self._fuse(step)
        except UnfusedError:
            self._leave_to_torch(step)

    def result(self, window: Window) -> Vector:
        """A window's entries in row-major order, whatever its strides."""
        try:
            return self._read(window)
        except UnfusedError:
            strides = tuple(math.prod(window.shape[dim + 1 :]) for dim in range(len(window.shape)))
            copy = Window(len(self.sizes), window.shape, strides, 0, window.dtype)
            self.sizes.append(window.size)
            options = (("memory_format", torch.contiguous_format),)
            self._leave_to_torch(Step(torch.ops.aten.clone.default, (window,), options, (copy,), frozenset(), False))
            return self._read(copy)

    def _fuse(self, step: Step) -> None:
        result = step.results[0]
        args, options = substituted(step.args, self._number), dict(substituted(step.options, self._number))
        is_sparse = any(isinstance(arg, torch.Tensor) for arg in args)
        if is_sparse or not all(window.size for window in (result, *step.operands)):
            raise UnfusedError
        if len(step.results) == 1 and (rule := pointwise_rule(step)):
            self._map(lambda *entries: rule(*entries, **options), args, result)
        elif step.name in PLACEMENTS:
            self._place(result, *PLACEMENTS[step.name](result, *args))
        elif step.name in ("sum", "mean") and args[0].size == result.size and args[0].dtype == result.dtype:
            self._write(result, self._read(args[0]))
        elif step.name in ("mm", "bmm") and args[0].shape[-1] == 1:
            self._map(operator.mul, args, result)
        elif step.name in _REDUCTIONS and len(step.results) == 1 and result.size == 1 and not options:
            vectors = [self._read(arg) if isinstance(arg, Window) else arg for arg in args]
            value = as_dtype(_REDUCTIONS[step.name](self.plan, *vectors), result.dtype, fractional=False)
            self._write(result, [Piece(1, value.node)])
        else:
            raise UnfusedError

    def _map(self, rule: Callable[..., Scalar], args: tuple[Any, ...], result: Window) -> None:
        order = sorted(range(len(result.shape)), key=lambda dim: -result.strides[dim])  # as the result lies in memory
        vectors = [self._read(permuted(expanded(x, result.shape), order)) for x in args if isinstance(x, Window)]
        constant = self.plan.scalar(ZERO).constant

        def entry(*entries: Scalar) -> Scalar:
            given = iter(entries)
            scalars = [next(given) if isinstance(x, Window) else x for x in args]
            return rule(*(constant(x) if isinstance(x, float | int) else x for x in scalars))

        try:
            vector = self.plan.mapped(entry, *vectors)
        except UntraceableError as error:  # an option that the rule does not cover
            raise UnfusedError from error
        self._write(permuted(result, order), vector)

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
            buffer = Buffer(self.sizes[storage], self.plan.phase_of(needs), call, needs)
            call.writes[storage] = self.plan.add(buffer)
            self._hold(storage, call.writes[storage])

    def _number(self, value: Window | Number) -> Any:
        return self.numbers[value.position] if isinstance(value, Number) else value

    def _read(self, window: Window) -> Vector:
        stride, contents = flat_stride(window), self._contents(window.storage)
        is_part = stride > 0 and 1 < window.size < self.sizes[window.storage]
        if is_part and self.plan.is_costly(contents):  # or each shifted copy would compute it again
            self._buffer(window.storage)
        return self.plan.sliced(self.contents[window.storage], window.offset, window.size, stride)

    def _write(self, window: Window, vector: Vector) -> None:
        if flat_stride(window) != 1:
            raise UnfusedError
        size, end = self.sizes[window.storage], window.offset + window.size
        old = self._contents(window.storage) if window.size < size else []
        new = [*self.plan.sliced(old, 0, window.offset), *vector, *self.plan.sliced(old, end, size - end)]
        if len(new) > MAX_PIECES:
            raise UntraceableError("it works on its entries one at a time")
        self.contents[window.storage] = new
        self.held.pop(window.storage, None)
        self.constants.pop(window.storage, None)

    def _contents(self, storage: int) -> Vector:
        if storage not in self.contents:
            size, filler = self.sizes[storage], self.constants.get(storage, 0.0)
            if filler is None:
                self.contents[storage] = self.plan.whole(self.plan.add(Buffer(size, 0, constant=storage)), size)
            else:
                self.contents[storage] = [Piece(size, self.plan.graph.constant(filler))]
        return self.contents[storage]

    def _buffer(self, storage: int) -> int:
        if storage in self.held:
            return self.held[storage]
        if storage in self.constants:
            return self.plan.add(Buffer(self.sizes[storage], 0, constant=storage, in_doubles=False))
        self._hold(storage, self.plan.stored(self._contents(storage)))
        return self.held[storage]

    def _hold(self, storage: int, buffer: int) -> None:
        self.held[storage], self.contents[storage] = buffer, self.plan.whole(buffer, self.sizes[storage])


def _dot(plan: Plan, x: Vector, y: Vector) -> Scalar:
    return plan.sum(plan.mapped(operator.mul, x, y))


def _norm(plan: Plan, vector: Vector, order: float = 2, *_: Any) -> Scalar:
    if order == math.inf:
        return plan.max(plan.mapped(abs, vector))
    if order <= 0:
        raise UnfusedError
    return plan.sum(plan.mapped(lambda x: x * x if order == 2 else abs(x) ** order, vector)) ** (1 / order)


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
