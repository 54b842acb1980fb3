"""A graph of scalar operations with shared subexpressions."""

from __future__ import annotations

import operator
from collections.abc import Callable, Container, Iterable

ZERO, ONE = 0, 1  # the first two nodes of every graph
MAX_GRAPH_NODES = 250_000  # past this, building the graph takes longer than eager evaluation would
MAX_EXPANDED_POWER = 16  # whole and half powers up to this become products, which are far quicker than pow()
COMPARISONS = {"lt", "le", "eq", "beats"}  # 0 or 1. x beats y if it is larger or NaN, as in torch's maximum
_FOLDED: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
}


class UntraceableError(Exception):
    """The model does something that has no compiled form."""


class Graph:
    """Nodes are integers in topological order. `total` sums its argument over the nodes of the integration rule.

    `steep` marks a slope that can be infinite where the value is finite. Products that descend from one are
    `times`, for which zero times infinity is zero.
    """

    def __init__(self, expands_powers: bool = True, capacity: int = MAX_GRAPH_NODES) -> None:
        self.capacity = capacity
        self.expands_powers = expands_powers  # into products, which are quicker to run and harder to enclose
        self.nodes: list[tuple[str, tuple[int, ...]]] = []
        self.per_sample: list[bool] = []  # whether the node is inside the sum over the noise
        self.steep: list[bool] = []
        self.constants: dict[int, float] = {}
        self.inputs: dict[int, tuple[str, int]] = {}
        self._known: dict[object, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def _add_node(self, key: object, op: str, args: tuple[int, ...], per_sample: bool) -> int:
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = len(self.nodes)
            if node >= self.capacity:
                raise UntraceableError("it is too large")
            self.nodes.append((op, args))
            self.per_sample.append(per_sample)
            self.steep.append(op == "steep" or any(map(self.steep.__getitem__, args)))
        return node

    def constant(self, value: float) -> int:
        node = self._add_node(float(value), "constant", (), False)
        self.constants.setdefault(node, float(value))
        return node

    def input(self, array: str, index: int) -> int:
        """Entry `index` of a (action), t (contract), p (parameters) or x (a node of the rule)."""
        node = self._add_node((array, index), "input", (), array == "x")
        self.inputs[node] = (array, index)
        return node

    def apply(self, op: str, *args: int) -> int:
        if op in _FOLDED and args[0] in self.constants and args[-1] in self.constants:
            return self.constant(_FOLDED[op](*map(self.constants.__getitem__, args)))
        simpler = self._simplified(op, args)
        if simpler is not None:
            return simpler
        if op in ("add", "mul", "times", "eq") and args[0] > args[1]:
            args = args[::-1]
        return self._add_node((op, args), op, args, op != "total" and any(map(self.per_sample.__getitem__, args)))

    def _simplified(self, op: str, args: tuple[int, ...]) -> int | None:
        x, y = args[0], args[-1]
        match op:
            case "add" if ZERO in args:
                return y if x == ZERO else x
            case "mul" | "times" if min(args) <= ONE:
                return ZERO if ZERO in args else max(args)
            case "times" if x in self.constants or y in self.constants:
                return self.apply("mul", x, y)
            case "sub" if ZERO in args:
                return x if y == ZERO else self.apply("neg", y)
            case "div" if x == ZERO or y == ONE:
                return x
            case "neg" if self.nodes[x][0] == "neg":
                return self.nodes[x][1][0]
            case "where" if x in self.constants or args[1] == y:
                return y if x == ZERO else args[1]
            case "total" if x == ZERO:
                return ZERO
            case "detach" | "steep" if x in self.constants:
                return x
            case "pow" if y in self.constants and self.expands_powers:
                return self._expanded_power(x, y)
        return None

    def _expanded_power(self, base: int, power: int) -> int | None:
        exponent = self.constants[power]
        if not (abs(exponent) <= MAX_EXPANDED_POWER and (2 * exponent).is_integer()):
            return None
        result = ONE if exponent.is_integer() else self.apply("sqrt", base)
        for _ in range(int(abs(exponent))):
            result = self.mul(result, base)
        result = self.recip(result) if exponent < 0 else result
        # The product rule would make 0 * inf of a half power at 0, so it is differentiated as a power.
        return result if exponent.is_integer() or exponent == 0.5 else self.apply("as_power", base, result, power)

    def add(self, x: int, y: int) -> int:
        return self.apply("add", x, y)

    def sub(self, x: int, y: int) -> int:
        return self.apply("sub", x, y)

    def mul(self, x: int, y: int) -> int:
        return self.apply("times" if self.steep[x] or self.steep[y] else "mul", x, y)

    def recip(self, x: int) -> int:
        return self.apply("div", ONE, x)

    def reachable(self, outputs: Iterable[int], known: Container[int] = (), last: Container[str] = ()) -> list[int]:
        """The nodes that `outputs` depend on, in order, short of those in `known` and up to operations in `last`."""
        found, stack = set(), list(outputs)
        while stack:
            node = stack.pop()
            if node not in found and node not in known:
                found.add(node)
                op, args = self.nodes[node]
                stack += () if op in last else args
        return sorted(found)

    def reading(self, inputs: Iterable[int], outputs: Iterable[int]) -> set[int]:
        """The inputs, and those nodes on the way to the outputs that depend on one of them."""
        found = set(inputs)
        for node in self.reachable(outputs):
            if not found.isdisjoint(self.nodes[node][1]):
                found.add(node)
        return found
