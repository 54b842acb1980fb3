"""Read a computation as a sum of functions of one variable each, from its tape and not from sampled values.

Each entry of each tensor is followed as a constant plus multiples of a few curves, which are nodes of a scalar graph. A
linear operation acts on those multiples, and any other makes a new curve. Where that curve's numbers differ from entry
to entry it becomes a family, whose parameters are known only by their ranges.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.kernels.analysis.enclosures import Enclosure, enclose
from contract_lab.kernels.analysis.linear_steps import Weigh, linear_form
from contract_lab.kernels.graph import Graph, UntraceableError
from contract_lab.kernels.lowering.pointwise import pointwise_rule
from contract_lab.kernels.scalars import Scalar
from contract_lab.kernels.tape import Number, Recorder, Step, Tape, Window, substituted
from contract_lab.numerics.intervals import Interval

ALIKE = 1e-14  # Relative: numbers this close are one number, worked out in two ways.
SAFE_EXPONENT = 100.0  # A constant up to this is taken out of an exponential without overflow or underflow.
READS_OUTSIDE_TORCH = "Python reads the contract, as with an `if`, float(), .tolist() or .numpy()"

# A tensor is followed as planes of its own shape. Three of them sum 1, j and j^2 over the variables j that an entry
# depends on, which shows whether it is just one. Each curve has two: its multiples summed, and their sizes summed.
CONSTANT, COUNT, POSITION, SQUARE, NET, GROSS = "constant", "count", "position", "square", "net", "gross"
Planes = dict[Hashable, Tensor]
_VARIABLES = (COUNT, POSITION, SQUARE)


class Curves:
    """Functions of one variable, as nodes of one graph. Equal formulas are the same node."""

    def __init__(self) -> None:
        self.graph = Graph(expands_powers=False)
        self.identity = self.graph.input("t", 0)
        self._ranges: dict[int, Enclosure] = {}

    def is_family(self, curve: int) -> bool:
        return any(node in self._ranges for node in self.graph.reachable([curve]))

    def enclosure(self, curve: int, cells: Interval) -> Enclosure:
        return enclose(self.graph, curve, self.identity, cells, self._ranges)

    def number(self, values: Tensor, apart: bool = False) -> Scalar:
        """One number for all these values if they are alike, and otherwise, or if kept `apart`, a new parameter."""
        low, high = (float(end) for end in values.aminmax())
        if not apart and (low == high or high - low <= ALIKE * max(abs(low), abs(high)) < np.inf):
            return Scalar(self.graph, self.graph.constant(low if low == high else float(f"{low:.14g}")))
        node = self.graph.input("p", len(self._ranges))
        known = Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))
        self._ranges[node] = Enclosure(known, defined=np.bool_(low <= high))
        return Scalar(self.graph, node)


class Term(NamedTuple):
    """The multiples of one curve in each entry of a result, which may be of several variables."""

    net: Tensor  # Their sum.
    gross: Tensor  # The sum of their sizes, so they share a sign where this is the size of `net`.


class Reading(NamedTuple):
    curves: Curves
    terms: dict[int, Term]  # By curve. The rest of each entry is a constant.
    hides_slopes: bool  # Autograd misses some of it, as under detach().


def read_terms(function: Callable[[Tensor], Tensor], t: Tensor, variables: Tensor) -> Reading:
    """`variables` numbers the entries of t from 1. Raises `UntraceableError` unless the result is such a sum."""
    recorder = Recorder(copies_detached=True)
    given = recorder.input("t", t)
    start = recorder.window(given)
    with recorder.recording():
        result = function(given)
    if recorder.tape.read:
        raise UntraceableError(READS_OUTSIDE_TORCH)
    follower = _Follower(recorder.tape)
    ones, position = torch.ones_like(t), variables.to(t).expand(t.shape)
    identity: Planes = {(kind, follower.curves.identity): ones for kind in (NET, GROSS)}
    follower.write(start, {COUNT: ones, POSITION: position, SQUARE: position**2, **identity})
    return follower.run(recorder.window(result))


class _Follower:
    def __init__(self, tape: Tape) -> None:
        self.tape, self.curves = tape, Curves()
        self.memory: dict[int, Planes] = {}  # By storage, with each plane flat.

    def run(self, output: Window) -> Reading:
        steps = [self.tape.steps[position] for position in self.tape.needed([output])]
        last_read = {operand.storage: position for position, step in enumerate(steps) for operand in step.operands}
        for position, step in enumerate(steps):
            self.write(step.results[0], self._result(step))
            for storage in {operand.storage for operand in step.operands} - {output.storage}:
                if last_read[storage] == position:
                    self.memory.pop(storage, None)
        planes = self.read(output)
        terms = {curve: Term(planes[NET, curve], planes[GROSS, curve]) for curve in _curves_in(planes)}
        return Reading(self.curves, terms, any(step.name == "detach" or step.detached for step in steps))

    def read(self, operand: Any) -> Planes:
        if not isinstance(operand, Window):
            number = self.tape.numbers[operand.position] if isinstance(operand, Number) else operand
            return {CONSTANT: torch.tensor(number, dtype=torch.float64)}
        if operand.storage in self.memory:
            return {key: operand.on(plane) for key, plane in self.memory[operand.storage].items()}
        if operand.storage not in self.tape.constants:
            raise UntraceableError("it uses a by-product of a torch function")
        return {CONSTANT: operand.on(self.tape.constants[operand.storage]).double()}

    def write(self, window: Window, planes: Planes) -> None:
        like, size = next(iter(planes.values())), self.tape.sizes[window.storage]
        if (
            CONSTANT in planes and window.size == size and _is_in_order(window)
        ):  # Nothing is kept, so nothing is copied.
            self.memory[window.storage] = {
                key: x.expand(window.shape).contiguous().view(-1) for key, x in planes.items()
            }
            return
        if window.storage not in self.memory:
            first = self.tape.constants.get(window.storage)
            self.memory[window.storage] = {CONSTANT: like.new_zeros(size) if first is None else first.double().clone()}
        # A plane may be a view on the storage that it is written to, so the old planes are replaced and not changed.
        stored = self.memory[window.storage]
        for key in {*stored, *planes}:
            stored[key] = stored[key].clone() if key in stored else like.new_zeros(size)
            window.on(stored[key]).copy_(planes.get(key, like.new_zeros(())))

    def _moves(self, operand: Any) -> bool:
        return isinstance(operand, Window) and COUNT in self.memory.get(operand.storage, ())

    def _value(self, operand: Any) -> Any:
        """What an operand is worth in the entries that depend on no variable."""
        if isinstance(operand, Number):
            return self.tape.numbers[operand.position]
        return self.read(operand)[CONSTANT].to(operand.dtype)

    def _result(self, step: Step) -> Planes:
        if not any(map(self._moves, step.operands)):
            return {CONSTANT: self._constant_result(step)}
        if (form := linear_form(step, self._moves, self._value)) is not None:
            return self._merged(self._linear_result(step, form))
        if pointwise_rule(step) is None and torch.Tag.pointwise not in step.operator.tags:
            raise UntraceableError(f"torch's {step.name} is applied to the contract")
        return self._pointwise_result(step)

    def _constant_result(self, step: Step) -> Tensor:
        def copy(operand: Any) -> Any:
            return self._value(operand).clone() if operand is step.args[0] else self._value(operand)

        args = substituted(step.args, copy if step.operator._schema.is_mutable else self._value)
        result = step.operator(*args, **dict(substituted(step.options, self._value)))
        return (result if isinstance(result, Tensor) else result[0]).double()

    def _linear_result(self, step: Step, form: Callable[[Callable[[Any], Tensor], Weigh], Tensor]) -> Planes:
        read = functools.cache(self.read)

        def plane(key: Hashable, operand: Any) -> Tensor:
            planes = read(operand)
            return planes[key] if key in planes else planes[CONSTANT].new_zeros(()).expand(planes[CONSTANT].shape)

        keys = dict.fromkeys(key for operand in step.operands if self._moves(operand) for key in read(operand))
        return {key: form(functools.partial(plane, key), _weighing(key)) for key in keys}

    def _merged(self, planes: Planes) -> Planes:
        """Curves that every entry holds in the same proportions become one curve, their sum."""
        curves = _curves_in(planes)
        kept = {key: plane for key, plane in planes.items() if not isinstance(key, tuple) or key[1] in curves}
        if len(curves) < 2 or not self._is_one_function(planes):
            return kept
        lead, moving = planes[NET, curves[0]], planes[COUNT] > 0
        ratios = [(planes[NET, curve] / lead)[moving] for curve in curves]
        if not all(((ratio - ratio[0]).abs() <= ALIKE * ratio[0].abs()).all() for ratio in ratios):
            return kept
        total = sum(self.curves.number(ratio) * self._curve(curve) for ratio, curve in zip(ratios, curves, strict=True))
        return {key: planes[key] for key in (CONSTANT, *_VARIABLES)} | _term(total, lead)

    def _pointwise_result(self, step: Step) -> Planes:
        shape = step.results[0].shape
        operands = {x: {key: plane.expand(shape) for key, plane in self.read(x).items()} for x in step.operands}
        variables: Planes = {key: sum(x[key] for x in operands.values() if key in x) for key in _VARIABLES}  # type: ignore[misc]
        if not (_has_one_variable(variables) and all(map(self._is_one_function, operands.values()))):
            raise UntraceableError(f"torch's {step.name} joins several entries of the contract")
        moving = variables[COUNT] > 0
        constant, factor = self._constant_result(step), moving.double()
        if not moving.any():
            return {CONSTANT: constant}
        if step.name == "exp":  # So CARA utility is one curve, whatever the cost in its exponent.
            (exponent,) = operands.values()
            if exponent[CONSTANT].abs().max() <= SAFE_EXPONENT:
                factor, exponent[CONSTANT] = factor * constant, torch.zeros_like(constant)

        @functools.cache
        def scalar(operand: Any) -> Scalar:
            if isinstance(operand, Window):
                return self._formula(operands[operand], moving)
            return self.curves.number(self.read(operand)[CONSTANT])

        return {CONSTANT: constant.where(~moving, 0.0), **variables, **_term(self._applied(step, scalar), factor)}

    def _applied(self, step: Step, scalar: Callable[[Any], Scalar]) -> Scalar:
        """The step's formula in one entry."""
        args = [scalar(x) if isinstance(x, Window | Number | int) else x for x in step.args]
        if (rule := pointwise_rule(step)) is None:
            first, *others = (x for x in args if isinstance(x, Scalar))
            return first.apply(step.name, *others)
        return _simplified(rule(*args, **dict(substituted(step.options, scalar))))

    def _formula(self, planes: Planes, moving: Tensor) -> Scalar:
        total = self.curves.number(planes[CONSTANT][moving])
        for curve in _curves_in(planes):
            # Two uses of a family may be of two members, so each gets a factor of its own.
            total += self.curves.number(planes[NET, curve][moving], self.curves.is_family(curve)) * self._curve(curve)
        return total

    def _is_one_function(self, planes: Planes) -> bool:
        """Whether each entry is of one variable, and holds no difference between the members of a family."""
        families = filter(self.curves.is_family, _curves_in(planes))
        one_sign = all((planes[NET, x].abs() >= (1 - ALIKE) * planes[GROSS, x]).all() for x in families)
        return COUNT not in planes or (one_sign and _has_one_variable(planes))

    def _curve(self, node: int) -> Scalar:
        return Scalar(self.curves.graph, node)


def _is_in_order(window: Window) -> bool:
    """Whether its entries lie in memory row by row, with no gaps."""
    places = enumerate(zip(window.shape, window.strides, strict=True), 1)
    return all(length == 1 or stride == math.prod(window.shape[after:]) for after, (length, stride) in places)


def _weighing(key: Hashable) -> Weigh:
    """What a constant factor counts for in a plane."""
    if key in _VARIABLES:
        return lambda factor: (factor != 0).double()
    return torch.abs if isinstance(key, tuple) and key[0] == GROSS else lambda factor: factor


def _curves_in(planes: Planes) -> list[int]:
    return sorted(key[1] for key, plane in planes.items() if isinstance(key, tuple) and key[0] == GROSS and plane.any())


def _term(curve: Any, multiple: Tensor) -> Planes:
    return {(NET, curve.node): multiple, (GROSS, curve.node): multiple.abs()}


def _has_one_variable(planes: Planes) -> bool:
    """The positions of an entry's variables have no variance just when they are all the same."""
    return bool((planes[COUNT] * planes[SQUARE] <= (1 + ALIKE) * planes[POSITION] ** 2).all())


def _simplified(curve: Scalar) -> Scalar:
    """exp(p log m) as a power, whose curvature has a plain sign. The chain rule would give it as a difference."""
    graph = curve.graph
    op, args = graph.nodes[curve.node]
    if op == "exp" and graph.nodes[args[0]][0] == "mul":
        for power, log in (graph.nodes[args[0]][1], graph.nodes[args[0]][1][::-1]):
            if power in graph.constants and graph.nodes[log][0] == "log":
                return Scalar(graph, graph.apply("pow", graph.nodes[log][1][0], power))
    return curve
