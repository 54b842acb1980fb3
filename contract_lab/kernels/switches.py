"""The switches of a graph, and the smooth graph that is left once the side of each is an input.

Every kink and jump of a traced model comes from a comparison or a rounding, however the user spelled it. A comparison
asks on which side of zero a difference lies: -1, 0 or 1. A rounding asks between which whole numbers a value lies, and
its side is the lower one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple

from contract_lab.kernels.graph import COMPARISONS, ONE, ZERO, Graph
from contract_lab.kernels.scalars import Scalar

_ROUNDED = ("floor", "ceil", "trunc", "rint", "fmod")


class Switch(NamedTuple):
    argument: int  # The node that is compared with zero, or rounded down.
    rounds: bool


def find_switches(graph: Graph, outputs: Iterable[int], variables: Container[int]) -> list[Switch]:
    """Those that move with the variables and not with the noise, each after any that its argument reads."""
    moving, found = set[int](), dict[Switch, None]()
    for node in graph.reachable(outputs, last=("detach",)):
        op, args = graph.nodes[node]
        if op != "detach" and (node in variables or not moving.isdisjoint(args)):
            if not graph.per_sample[node] and (op != "where" or args[0] in moving):
                found |= dict.fromkeys(switch for switch, _ in _asked(graph, node))
            if op not in (*COMPARISONS, *_ROUNDED[:-1]) and (op != "where" or not moving.isdisjoint(args[1:])):
                moving.add(node)
    return list(found)


def rankings(graph: Graph, outputs: Iterable[int]) -> set[Switch]:
    """The switches that ask which of two numbers is the greater, as a maximum or a sort does."""
    ranking = (node for node in graph.reachable(outputs) if graph.nodes[node][0] == "beats")
    return {switch for node in ranking for switch, _ in _asked(graph, node)}


def _asked(graph: Graph, node: int) -> list[tuple[Switch, int]]:
    """The switches that a node asks about, each with the sign by which the node's own difference is its argument."""
    op, args = graph.nodes[node]
    if op in COMPARISONS:
        is_for_nan = args[0] == args[1] or any(math.isinf(graph.constants.get(arg, 0.0)) for arg in args)
        return [] if is_for_nan else [_difference(graph, *args)]
    if op == "where":  # A number is read as true unless it is zero.
        return [_difference(graph, args[0], ZERO)]
    if (base := _squared_under_root(graph, node)) is not None:
        return [_difference(graph, base, ZERO)]
    if op not in _ROUNDED:
        return []
    value = graph.apply("div", *args) if op == "fmod" else graph.apply("neg", *args) if op == "ceil" else args[0]
    whole = Switch(graph.add(value, graph.constant(0.5)) if op == "rint" else value, True)
    return [(whole, 1)] if op in ("floor", "ceil", "rint") else [(whole, 1), _difference(graph, value, ZERO)]


def _squared_under_root(graph: Graph, node: int) -> int | None:
    """x, where the node is sqrt(x * x)."""
    op, args = graph.nodes[node]
    inner, factors = graph.nodes[args[0]] if op == "sqrt" else ("", ())
    return factors[0] if inner == "mul" and factors[0] == factors[1] else None


def _difference(graph: Graph, x: int, y: int) -> tuple[Switch, int]:
    """x - y in one spelling, so that x > 1, relu(x - 1) and minimum(1, x) share a switch."""
    (x_op, of_x), y_op = graph.nodes[x], graph.nodes[y][0]
    if x_op == "neg" and (y_op == "neg" or y in graph.constants):
        return _difference(graph, graph.apply("neg", y), of_x[0])
    if x_op == "sub" and y == ZERO:
        return _difference(graph, *of_x)
    if (x in graph.constants, x) > (y in graph.constants, y):
        switch, sign = _difference(graph, y, x)
        return switch, -sign
    return Switch(graph.apply("sub", x, y), False), 1


class WithSides:
    """Rewrites nodes so that each of the given switches reads its side from an input.

    The side of a `blended` switch may lie anywhere from -1 to 1, and mixes the two formulas. On a kink their values
    agree, so the mixtures' slopes are all those that lie between the two one-sided ones.
    """

    def __init__(self, graph: Graph, sides: Mapping[Switch, int], blended: Container[Switch] = ()) -> None:
        self.graph, self.sides, self.blended = graph, sides, blended
        self.unmixable = set[Switch]()  # Blended switches whose side was used as a number, such as an index.
        self._new: dict[int, int] = {}
        self._truths: dict[int, frozenset[Switch]] = {ZERO: frozenset(), ONE: frozenset()}  # With the sides they mix.
        self._numbers: dict[int, frozenset[Switch]] = {}  # Other nodes that vary with mixed sides and nothing else.

    def __call__(self, outputs: Iterable[int]) -> list[int]:
        outputs = list(outputs)
        for node in self.graph.reachable(outputs, self._new, ("detach",)):
            self._new[node] = self._rewritten(node)
        return [self._new[node] for node in outputs]

    def _rewritten(self, node: int) -> int:
        graph, (op, args) = self.graph, self.graph.nodes[node]
        if op == "detach" or not args:
            return node
        new = [self._new[arg] for arg in args]
        asked = [] if graph.per_sample[node] else _asked(graph, node)
        if asked and all(switch in self.sides for switch, _ in asked):
            return self._from_sides(op, new, asked)
        return self._mixed(op, new) if self.blended else graph.apply(op, *new)

    def _from_sides(self, op: str, args: list[int], asked: list[tuple[Switch, int]]) -> int:
        graph, (switch, sign) = self.graph, asked[-1]
        side = sign * Scalar(graph, self.sides[switch])
        if op in _ROUNDED:
            below = Scalar(graph, self.sides[asked[0][0]])
            self.unmixable.add(switch)
            whole = -below if op == "ceil" else below if switch.rounds else below + (side < 0)
            return graph.apply("sub", args[0], graph.mul(whole.node, args[1])) if op == "fmod" else whole.node
        if op == "where":
            self.unmixable.add(switch)
            return graph.apply(op, side.apply("trunc").node, *args[1:])
        if op == "sqrt":
            (base,) = self([switch.argument])
            return (Scalar(graph, self.sides[switch]) * Scalar(graph, base)).node
        if switch in self.blended and op != "eq":
            truth = (0.5 + (0.5 if op == "beats" else -0.5) * side).node
            self._truths[truth] = frozenset([switch])
            return truth
        return graph.apply(op, side.apply("trunc").node, ZERO)

    def _mixed(self, op: str, args: list[int]) -> int:
        """An operation whose conditions may be fractions."""
        graph, truths = self.graph, self._truths
        mixes = frozenset[Switch]().union(*(truths.get(arg) or self._numbers.get(arg, ()) for arg in args))
        if op == "where" and truths.get(args[0]):
            parts = (
                graph.apply("times", args[0], args[1]),
                graph.apply("times", graph.apply("sub", ONE, args[0]), args[2]),
            )
            node = graph.add(*parts)
        elif op == "eq" and args[0] == ZERO and truths.get(args[1]):
            node = graph.apply("sub", ONE, args[1])
        else:
            node = graph.apply(op, *args)
            if op in COMPARISONS or op in _ROUNDED or op == "where":
                self.unmixable |= self._numbers.get(args[0], frozenset()) if op == "where" else mixes
        is_logic = op in ("mul", "where", "eq") or (op == "sub" and args[0] == ONE)
        if is_logic and all(arg in truths for arg in args):
            truths.setdefault(node, mixes)
        elif op in COMPARISONS:
            truths.setdefault(node, frozenset())
        elif mixes and all(arg in truths or arg in self._numbers or arg in graph.constants for arg in args):
            self._numbers[node] = mixes
        return node


def substitution(graph: Graph, replacements: Mapping[int, int]) -> Callable[[Iterable[int]], list[int]]:
    """A function that rewrites nodes with other nodes in place of some inputs."""
    new = dict(replacements)

    def substituted(outputs: Iterable[int]) -> list[int]:
        outputs = list(outputs)
        for node in graph.reachable(outputs, new):
            op, args = graph.nodes[node]
            new[node] = graph.apply(op, *map(new.__getitem__, args)) if args else node
        return [new[node] for node in outputs]

    return substituted
