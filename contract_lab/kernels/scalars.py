"""A node of a graph that takes Python's operators, so that rules read as formulas and NumPy can hold arrays of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from contract_lab.kernels.graph import Graph, UntraceableError


def _binary(op: str, swapped: bool = False) -> Callable[[Scalar, Any], Scalar]:
    def method(self: Scalar, other: Any) -> Scalar:
        if not isinstance(other, Scalar | float | int):
            return NotImplemented  # an array, which applies this to each of its entries
        graph, nodes = self.graph, (self.node, node_of(self.graph, other))
        x, y = nodes[::-1] if swapped else nodes
        return Scalar(graph, graph.mul(x, y) if op == "mul" else graph.apply(op, x, y))

    return method


class Scalar:
    """Comparisons give 0 or 1."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swapped=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swapped=True)
    __pow__, __rpow__ = _binary("pow"), _binary("pow", swapped=True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", swapped=True)
    __le__, __ge__ = _binary("le"), _binary("le", swapped=True)
    equals, beats = _binary("eq"), _binary("beats")

    def __neg__(self) -> Scalar:
        return self.apply("neg")

    def __abs__(self) -> Scalar:
        return self.sign() * self

    def __bool__(self) -> bool:
        raise UntraceableError("it sets an option of a torch function from a parameter")

    def apply(self, op: str, *others: Scalar | float) -> Scalar:
        graph = self.graph
        return Scalar(graph, graph.apply(op, self.node, *(node_of(graph, other) for other in others)))

    def where(self, if_set: Scalar | float, otherwise: Scalar | float) -> Scalar:
        return self.apply("where", if_set, otherwise)

    def sign(self) -> Scalar:
        return (self > 0) - (self < 0)

    def exp(self) -> Scalar:
        return self.apply("exp")

    def log(self) -> Scalar:
        return self.apply("log")

    def log1p(self) -> Scalar:
        return self.apply("log1p")

    def sqrt(self) -> Scalar:
        return self.apply("sqrt")

    def constant(self, value: float) -> Scalar:
        """Another node of the same graph."""
        return Scalar(self.graph, self.graph.constant(value))

    @property
    def value(self) -> float | None:
        """The number, if it is known before run time."""
        return self.graph.constants.get(self.node)


def node_of(graph: Graph, value: Scalar | float) -> int:
    return value.node if isinstance(value, Scalar) else graph.constant(value)
