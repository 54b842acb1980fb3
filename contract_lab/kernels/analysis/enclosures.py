"""Enclose a graph's value, slope and curvature over whole ranges of one variable, by the chain rule on intervals."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from contract_lab.kernels.graph import COMPARISONS, Graph, UntraceableError
from contract_lab.kernels.in_numpy import Inputs, NumPyProgram
from contract_lab.numerics.intervals import EXACT_ZERO, Interval, either, narrowed

Derivatives = tuple[Interval, Interval, Interval]  # A function's value, slope and curvature.
_ERF_SLOPE = 2 / math.sqrt(math.pi)  # at 0
_LEAST_LOG_GAMMA = 1.4616321449683623  # Where log gamma has its minimum.
_ROUNDINGS: dict[str, Any] = {name: getattr(np, name) for name in ("floor", "ceil", "trunc", "rint", "single")}


class Enclosure(NamedTuple):
    """What a function can be on each cell, wherever it is a number. The derivatives mean nothing unless `smooth`."""

    value: Interval
    slope: Interval = EXACT_ZERO
    curvature: Interval = EXACT_ZERO
    smooth: Any = np.True_  # No comparison or rounding changes sides within the cell.
    defined: Any = np.True_  # It is NaN nowhere in the cell.

    @property
    def is_constant(self) -> Any:
        return (self.slope is EXACT_ZERO) & self.smooth


@np.errstate(all="ignore")
def enclose(graph: Graph, output: int, variable: int, cells: Interval, fixed: Mapping[int, Enclosure]) -> Enclosure:
    """Over `cells` of one input. Raises `UntraceableError` for an operation whose range is not known here."""
    nodes = graph.reachable([output], {variable, *fixed})
    known = {**fixed, variable: Enclosure(cells, Interval(np.float64(1.0)))}
    for node in nodes:
        op, args = graph.nodes[node]
        if op == "constant":
            known[node] = _constant(graph.constants[node])
        elif op in COMPARISONS:
            x, y = (known[arg] for arg in args)
            excess = x.value - y.value
            if x is not y and x.slope is not EXACT_ZERO and y.slope is not EXACT_ZERO and not cells.is_point:
                # Two sides that move together overlap even where they never meet, which the mean value theorem sees.
                anchor = Interval(np.clip(0.0, cells.low, cells.high))
                first, second = (enclose(graph, arg, variable, anchor, fixed).value for arg in args)
                by_slopes = first - second + (x.slope - y.slope) * (cells - anchor)
                excess = narrowed(excess, by_slopes, x.smooth & y.smooth & x.defined & y.defined)
            known[node] = _compared(op, x, y, EXACT_ZERO if x is y else excess)
        else:
            known[node] = _apply(op, *(known[arg] for arg in args))
    return known[output]


def enclose_constants(graph: Graph, output: int, variable: int, inputs: Inputs) -> dict[int, Enclosure]:
    """The nodes that do not depend on the variable and feed one that does, as `fixed` for `enclose`."""
    moving = graph.reading([variable], [output])
    nodes = sorted({output, *(arg for node in moving for arg in graph.nodes[node][1])} - moving)
    return dict(zip(nodes, map(_constant, NumPyProgram(graph, nodes)(inputs)), strict=True))


def enclose_function(op: str, x: Interval, exponent: float) -> Enclosure:
    """A power, or a smooth function of one argument, with its derivatives in that argument."""
    if op != "pow" and op not in _FUNCTIONS:
        raise UntraceableError(f"no rule gives the range of {op}")
    argument = Enclosure(x, Interval(np.float64(1.0)))
    return _power(argument, exponent) if op == "pow" else _apply(op, argument)


def _constant(value: Any) -> Enclosure:
    if (unknown := np.isnan(value)).any():
        return Enclosure(Interval(np.fmax(value, -np.inf), np.fmin(value, np.inf)), defined=~unknown)
    return Enclosure(Interval(value) if np.ndim(value) else Interval(np.float64(value)) if value else EXACT_ZERO)


def _apply(op: str, x: Enclosure, *others: Enclosure) -> Enclosure:
    if op in _FUNCTIONS:
        return _composed(x, *_FUNCTIONS[op])
    if op in _ROUNDINGS:
        value = x.value.rising(_ROUNDINGS[op])
        return Enclosure(value, smooth=(value.low == value.high) | x.is_constant, defined=x.defined)
    match op:
        case "detach":
            return x
        case "neg":
            return _negated(x)
        case "add":
            return _sum(x, others[0])
        case "sub":
            return _sum(x, _negated(others[0]))
        case "mul":
            return _power(x, 2) if x is others[0] else _product(x, others[0])
        case "div":
            return _product(x, _power(others[0], -1))
        case "pow" if (exponent := _number(others[0])) is not None:
            return _power(x, exponent)
        case "pow":
            return _apply("exp", _product(others[0], _apply("log", x)))
        case "where":
            return _selected(x, *others)
    raise UntraceableError(f"no rule gives the range of {op}")


def _number(x: Enclosure) -> float | None:
    """The one value of x, if it is the same everywhere."""
    is_number = x.slope is EXACT_ZERO and x.value.is_point and not np.ndim(x.value.low)
    return float(x.value.low) if is_number and np.all(x.smooth & x.defined) else None


def _negated(x: Enclosure) -> Enclosure:
    return Enclosure(-x.value, -x.slope, -x.curvature, x.smooth, x.defined)


def _sum(x: Enclosure, y: Enclosure) -> Enclosure:
    derivatives = x.value + y.value, x.slope + y.slope, x.curvature + y.curvature
    return Enclosure(*derivatives, x.smooth & y.smooth, x.defined & y.defined)


def _product(x: Enclosure, y: Enclosure) -> Enclosure:
    slope = x.slope * y.value + x.value * y.slope
    curvature = x.curvature * y.value + 2 * (x.slope * y.slope) + x.value * y.curvature
    return Enclosure(x.value * y.value, slope, curvature, x.smooth & y.smooth, x.defined & y.defined)


def _composed(x: Enclosure, function: Callable[[Interval], Derivatives], least: float = -math.inf) -> Enclosure:
    """`function` of x, which is NaN where x is below `least`."""
    inside = x.value.low >= least
    value, first, second = function(x.value if np.all(inside) else x.value.rising(lambda end: np.maximum(end, least)))
    curvature = second * x.slope.square() + first * x.curvature
    return Enclosure(value, first * x.slope, curvature, x.smooth, x.defined & inside)


def _power(x: Enclosure, exponent: float) -> Enclosure:
    if exponent in (0, 1):
        return x if exponent else _constant(1.0)

    def raised(base: Interval, power: float) -> Interval:
        if power in (0, 1):  # A square's curvature is then one number, and not an array to multiply by.
            return base if power else Interval(np.float64(1.0))
        if power < 0:
            return raised(base, -power).reciprocal()
        return (base if power % 2 else base.magnitude()).rising(lambda end: end**power)

    def derivatives(base: Interval) -> Derivatives:
        first, second = exponent * raised(base, exponent - 1), exponent * (exponent - 1) * raised(base, exponent - 2)
        return raised(base, exponent), first, second

    return _composed(x, derivatives, -math.inf if float(exponent).is_integer() else 0.0)


def _compared(op: str, x: Enclosure, y: Enclosure, excess: Interval) -> Enclosure:
    """1 where the comparison holds, given x less y. NaN fails each, except that it beats any number."""
    low, high = excess.low, excess.high
    surely, possibly = {
        "eq": ((low == 0) & (high == 0), (low <= 0) & (high >= 0)),
        "le": (high <= 0, low <= 0),
        "lt": (high < 0, low < 0),
        "beats": (low > 0, (high > 0) | ~x.defined),
    }[op]
    surely = surely & x.defined & y.defined
    return Enclosure(
        Interval(1.0 * surely, 1.0 * possibly), smooth=(surely == possibly) | (x.is_constant & y.is_constant)
    )


def _selected(condition: Enclosure, x: Enclosure, y: Enclosure) -> Enclosure:
    low, high = condition.value.low, condition.value.high
    takes_x, takes_y = (low != 0) | (high != 0) | ~condition.defined, (low <= 0) & (high >= 0)
    value, slope, curvature = (
        either(first, takes_x, second, takes_y) for first, second in zip(x[:3], y[:3], strict=True)
    )
    smooth = (x.smooth | ~takes_x) & (y.smooth | ~takes_y) & ((takes_x != takes_y) | condition.is_constant)
    return Enclosure(value, slope, curvature, smooth, (x.defined | ~takes_x) & (y.defined | ~takes_y))


def _exp(x: Interval) -> Derivatives:
    value = x.rising(np.exp)
    return value, value, value


def _log(x: Interval) -> Derivatives:
    return x.rising(np.log), x.reciprocal(), -x.reciprocal().square()


def _sqrt(x: Interval) -> Derivatives:
    value = x.rising(np.sqrt)
    return value, 0.5 * value.reciprocal(), -0.25 * (value * x).reciprocal()


def _tanh(x: Interval) -> Derivatives:
    value, slope = x.rising(np.tanh), x.magnitude().falling(lambda end: np.cosh(end) ** -2.0)
    return value, slope, -2 * value * slope


def _sigmoid(x: Interval) -> Derivatives:
    _, slope, curvature = _tanh(0.5 * x)
    return x.rising(scipy.special.expit), 0.25 * slope, 0.125 * curvature


def _erf(x: Interval) -> Derivatives:
    slope = _ERF_SLOPE * x.square().falling(lambda end: np.exp(-end))
    return x.rising(scipy.special.erf), slope, -2 * x * slope


def _erfc(x: Interval) -> Derivatives:
    _, slope, curvature = _erf(x)
    return x.falling(scipy.special.erfc), -slope, -curvature


def _atan(x: Interval) -> Derivatives:
    slope = (1 + x.square()).reciprocal()
    return x.rising(np.arctan), slope, -2 * x * slope.square()


def _asinh(x: Interval) -> Derivatives:
    slope = (1 + x.square()).falling(lambda end: end**-0.5)
    return x.rising(np.arcsinh), slope, -x * slope * slope.square()


def _log_gamma(x: Interval) -> Derivatives:
    of = scipy.special.gammaln
    value = Interval(of(np.clip(_LEAST_LOG_GAMMA, x.low, x.high)), np.maximum(of(x.low), of(x.high)))
    return value, x.rising(scipy.special.digamma), x.falling(lambda end: scipy.special.zeta(2, end))


# Each function of one argument, with the least argument at which it is a number.
_FUNCTIONS: dict[str, tuple[Callable[[Interval], Derivatives], float]] = {
    "exp": (_exp, -math.inf),
    "expm1": (lambda x: (x.rising(np.expm1), *_exp(x)[1:]), -math.inf),
    "log": (_log, 0.0),
    "log1p": (lambda x: (x.rising(np.log1p), *_log(1 + x)[1:]), -1.0),
    "sqrt": (_sqrt, 0.0),
    "tanh": (_tanh, -math.inf),
    "sigmoid": (_sigmoid, -math.inf),
    "erf": (_erf, -math.inf),
    "erfc": (_erfc, -math.inf),
    "atan": (_atan, -math.inf),
    "asinh": (_asinh, -math.inf),
    "log_gamma": (_log_gamma, 0.0),
}
