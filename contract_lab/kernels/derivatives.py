"""Forward and reverse differentiation of a scalar graph. The derivatives are further nodes of the same graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence

from contract_lab.kernels.graph import COMPARISONS, ONE, ZERO, Graph, UntraceableError
from contract_lab.kernels.scalars import Scalar

_FLAT = {*COMPARISONS, "floor", "ceil", "trunc", "rint", "detach"}  # their derivative is zero
_LINEAR = {"add", "sub", "neg", "total", "steep"}
_ERF_SLOPE = 2 / math.sqrt(math.pi)  # at 0

# The slope of each function of one argument, from that argument x and the function's value y.
_SLOPES: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: x.exp(),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sqrt": lambda x, y: (0.5 * (1 / y)).apply("steep"),
    "sigmoid": lambda x, y: y * (1 - y),
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: x.apply("cosh"),
    "cosh": lambda x, y: x.apply("sinh"),
    "tanh": lambda x, y: 1 - y * y,
    "asin": lambda x, y: (1 / (1 - x * x).sqrt()).apply("steep"),
    "acos": lambda x, y: (-1 / (1 - x * x).sqrt()).apply("steep"),
    "atan": lambda x, y: 1 / (1 + x * x),
    "asinh": lambda x, y: 1 / (1 + x * x).sqrt(),
    "acosh": lambda x, y: (1 / (x * x - 1).sqrt()).apply("steep"),
    "atanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: _ERF_SLOPE * (-(x * x)).exp(),
    "erfc": lambda x, y: -_ERF_SLOPE * (-(x * x)).exp(),
    "erfcx": lambda x, y: 2 * x * y - _ERF_SLOPE,
    "erfinv": lambda x, y: (y * y).exp() * (1 / _ERF_SLOPE),
    "ndtri": lambda x, y: math.sqrt(2 * math.pi) * (0.5 * y * y).exp(),
    "log_gamma": lambda x, y: x.apply("polygamma<0>"),
    "polygamma<0>": lambda x, y: x.apply("polygamma<1>"),
    "polygamma<1>": lambda x, y: x.apply("polygamma<2>"),
    "polygamma<2>": lambda x, y: x.apply("polygamma<3>"),
    "single": lambda x, y: x.constant(1),
}


class Direction:
    """Forward mode: `tangents` gives the rate at which each input moves."""

    def __init__(self, graph: Graph, tangents: Mapping[int, int]) -> None:
        self.graph, self.tangents = graph, dict(tangents)

    def derivative(self, output: int) -> int:
        graph, tangents = self.graph, self.tangents
        for node in graph.reachable([output], tangents, _FLAT):
            op, args = graph.nodes[node]
            inner = [] if op in _FLAT else [tangents[arg] for arg in args]
            tangents[node] = _chain(graph, node, inner) if any(inner) else ZERO
        return tangents[output]


def gradient(graph: Graph, output: int, variables: Sequence[int]) -> list[int]:
    """Reverse mode, whose size does not grow with the number of variables."""
    found = slopes(graph, output, set(variables))
    return [found.get(variable, ZERO) for variable in variables]


def are_linear(graph: Graph, outputs: Iterable[int], variables: set[int]) -> bool:
    """Whether no slope of any output reads a variable. A step has no slope, so it goes unseen."""
    found = [slope for output in outputs for slope in slopes(graph, output, variables).values()]
    return graph.reading(variables, found).isdisjoint(found)


def slopes(graph: Graph, output: int, variables: Container[int]) -> dict[int, int]:
    """The entries of the gradient that can be other than zero, by variable. It visits only what the output reads."""
    order, moving = graph.reachable([output], last=_FLAT), set[int]()
    for node in order:
        op, args = graph.nodes[node]
        if node in variables or (op not in _FLAT and not moving.isdisjoint(args)):
            moving.add(node)
    adjoints = {output: ONE}
    from_loop: dict[int, int] = {}  # what one sample adds to the adjoint of a node outside the loop
    for node in sorted(moving, reverse=True):
        adjoint, (op, args) = adjoints.setdefault(node, ZERO), graph.nodes[node]
        if node in from_loop:
            adjoint = adjoints[node] = graph.add(adjoint, graph.apply("total", from_loop[node]))
        for place, arg in enumerate(args):
            if adjoint != ZERO and arg in moving:
                leaves_loop = (op == "total" or graph.per_sample[node]) and not graph.per_sample[arg]
                sums, share = from_loop if leaves_loop else adjoints, _passed_back(graph, node, place, adjoint)
                sums[arg] = graph.add(sums[arg], share) if arg in sums else share
    return {node: adjoints[node] for node in order if node in variables and adjoints[node] != ZERO}


def _passed_back(graph: Graph, node: int, place: int, adjoint: int) -> int:
    """What the node's adjoint adds to that of the argument in this place."""
    op, args = graph.nodes[node]
    if op in ("add", "total"):
        return adjoint
    unit = [ONE if other == place else ZERO for other in range(len(args))]
    # `times`, so that a branch which was not taken passes on nothing, even if it holds NaN.
    return graph.apply("times", adjoint, args[1 - place] if op in ("mul", "times") else _chain(graph, node, unit))


def _chain(graph: Graph, node: int, inner: list[int]) -> int:
    """The tangent of `node`, from those of its arguments."""
    op, args = graph.nodes[node]
    if op in _LINEAR:
        return graph.apply(op, *inner)
    if op == "where":
        return graph.apply("where", args[0], inner[1], inner[2])
    if op in ("mul", "times"):
        return _product_rule(graph, op, args, inner)
    value, x, y, dx, dy = (Scalar(graph, each) for each in (node, args[0], args[-1], inner[0], inner[-1]))
    match op:
        case "div":
            return ((dx - value * dy) * (1 / y)).node
        case "pow" | "as_power":
            in_base = y * (x ** (y - 1)).apply("steep") * dx
            return (in_base if dy.node == ZERO else in_base + value * x.log().apply("steep") * dy).node
        case "atan2":
            return ((y * dx - x * dy) / (x * x + y * y)).node
        case "igamma" | "igammac" if dx.node == ZERO:  # torch has no slope in the shape either
            density = (x.equals(1).where(0, (x - 1) * y.log()) - y - x.apply("log_gamma")).exp().apply("steep")
            return (density * dy if op == "igamma" else -density * dy).node
        case "fmod":
            return (dx - ((x - value) / y).apply("rint") * dy).node
    if op not in _SLOPES:
        raise UntraceableError(f"it differentiates {op}")
    slope = _SLOPES[op](x, value).node
    # A slope of 0 times an infinite tangent has no one limit, as cos(sqrt(x)) shows, so that stays NaN.
    return graph.apply("times" if graph.steep[slope] else "mul", slope, dx.node)


def _product_rule(graph: Graph, op: str, args: tuple[int, ...], inner: list[int]) -> int:
    (x, y), (dx, dy) = args, inner
    if op == "mul" and not (graph.steep[x] or graph.steep[y]):
        # A factor of 0 cancels the other's infinite slope only if its own is finite: see sqrt(x) * sqrt(x).
        op = "times" if graph.steep[dx] != graph.steep[dy] else "mul"
    else:
        op = "times"
    return graph.add(graph.apply(op, dx, y), graph.apply(op, x, dy))
