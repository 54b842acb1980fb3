"""A graph of scalar operations with shared subexpressions, and forward-mode differentiation of it."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable

ZERO, ONE = 0, 1  # the first two nodes of every graph
MAX_NODES = 12_000  # past this the compiler takes longer than eager evaluation would
_FOLDED: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
}
_STEPS = {"lt", "le", "eq", "floor", "ceil", "detach"}  # their derivative is zero


class UntraceableError(Exception):
    """The model does something that has no compiled form."""


class Graph:
    """Nodes are integers in topological order. `total` sums its argument over the nodes of the integration rule."""

    def __init__(self) -> None:
        self.nodes: list[tuple[str, tuple[int, ...]]] = []
        self.per_sample: list[bool] = []  # whether the node is inside the sum over the noise
        self.constants: dict[int, float] = {}
        self.inputs: dict[int, tuple[str, int]] = {}
        self._known: dict[object, int] = {}
        self._slopes: dict[int, dict[int, int]] = {}
        self.constant(0.0)
        self.constant(1.0)

    def _add_node(self, key: object, op: str, args: tuple[int, ...], per_sample: bool) -> int:
        if key not in self._known:
            if len(self.nodes) >= MAX_NODES:
                raise UntraceableError("it is too large")
            self._known[key] = len(self.nodes)
            self.nodes.append((op, args))
            self.per_sample.append(per_sample)
        return self._known[key]

    def constant(self, value: float) -> int:
        node = self._add_node(float(value), "constant", (), False)
        self.constants[node] = float(value)
        return node

    def input(self, array: str, index: int) -> int:
        """Entry `index` of a (action), t (contract), p (parameters) or x (a node of the rule)."""
        node = self._add_node((array, index), "input", (), array == "x")
        self.inputs[node] = (array, index)
        return node

    def apply(self, op: str, *args: int) -> int:
        if op in _FOLDED and all(arg in self.constants for arg in args):
            return self.constant(_FOLDED[op](*(self.constants[arg] for arg in args)))
        simpler = self._simplified(op, args)
        if simpler is not None:
            return simpler
        if op in ("add", "mul", "eq"):
            args = tuple(sorted(args))
        return self._add_node((op, args), op, args, op != "total" and any(self.per_sample[arg] for arg in args))

    def _simplified(self, op: str, args: tuple[int, ...]) -> int | None:
        x, y = args[0], args[-1]
        if op == "add" and ZERO in args:
            return x + y
        if op == "sub" and ZERO in args:
            return x if y == ZERO else self.apply("neg", y)
        if op == "mul" and min(args) <= ONE:
            return ZERO if ZERO in args else x * y
        if op == "div" and (x == ZERO or y == ONE):
            return x
        if op == "div" and self.per_sample[x] and not self.per_sample[y]:  # one division outside the loop
            return self.mul(x, self.recip(y))
        if op == "neg" and self.nodes[x][0] == "neg":
            return self.nodes[x][1][0]
        if op == "where" and (x in self.constants or args[1] == y):
            return y if x == ZERO else args[1]
        if op == "total" and x == ZERO:
            return ZERO
        if op == "detach" and x in self.constants:
            return x
        if op == "pow" and y in self.constants:
            return self._power(x, self.constants[y])
        return None

    def _power(self, base: int, exponent: float) -> int | None:
        if not (abs(exponent) <= 16 and (2 * exponent).is_integer()):
            return None
        result = ONE if exponent.is_integer() else self.apply("sqrt", base)
        for _ in range(int(abs(exponent))):
            result = self.mul(result, base)
        return self.recip(result) if exponent < 0 else result

    def add(self, x: int, y: int) -> int:
        return self.apply("add", x, y)

    def sub(self, x: int, y: int) -> int:
        return self.apply("sub", x, y)

    def mul(self, x: int, y: int) -> int:
        return self.apply("mul", x, y)

    def recip(self, x: int) -> int:
        return self.apply("div", ONE, x)

    def reachable(self, outputs: Iterable[int], known: Iterable[int] = ()) -> list[int]:
        """The nodes that `outputs` depend on, in order, stopping at those in `known`."""
        seen, stack = set(known), list(outputs)
        found = []
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                found.append(node)
                stack += self.nodes[node][1]
        return sorted(found)

    def derivative(self, output: int, variable: int) -> int:
        slopes = self._slopes.setdefault(variable, {variable: ONE})
        for node in self.reachable([output], slopes):
            op, args = self.nodes[node]
            inner = [slopes[arg] for arg in args]
            slopes[node] = self._chain(node, op, args, inner) if any(inner) and op not in _STEPS else ZERO
        return slopes[output]

    def _chain(self, node: int, op: str, args: tuple[int, ...], inner: list[int]) -> int:
        x, y, dx, dy = args[0], args[-1], inner[0], inner[-1]
        if op in ("add", "sub", "neg", "total"):
            return self.apply(op, *inner)
        if op == "where":
            return self.apply("where", x, inner[1], dy)
        if op == "mul":
            return self.add(self.mul(dx, y), self.mul(x, dy))
        if op == "div":
            return self.mul(self.sub(dx, self.mul(node, dy)), self.recip(y))
        if op == "pow":
            in_base = self.mul(self.mul(y, self.apply("pow", x, self.sub(y, ONE))), dx)
            return self.add(in_base, self.mul(self.mul(node, self.apply("log", x)), dy))
        return self.mul(self._slope(node, op, x), dx)

    def _slope(self, node: int, op: str, x: int) -> int:
        """The derivative of a function of one argument, whose value is `node`."""
        match op:
            case "exp":
                return node
            case "expm1":
                return self.apply("exp", x)
            case "log":
                return self.recip(x)
            case "log1p":
                return self.recip(self.add(ONE, x))
            case "sqrt":
                return self.mul(self.constant(0.5), self.recip(node))
            case "sigmoid":
                return self.mul(node, self.sub(ONE, node))
            case "tanh":
                return self.sub(ONE, self.mul(node, node))
            case "sin":
                return self.apply("cos", x)
            case "cos":
                return self.apply("neg", self.apply("sin", x))
            case "atan":
                return self.recip(self.add(ONE, self.mul(x, x)))
            case "asinh":
                return self.recip(self.apply("sqrt", self.add(ONE, self.mul(x, x))))
            case "erf" | "erfc":
                factor = self.constant((2 if op == "erf" else -2) / math.sqrt(math.pi))
                return self.mul(factor, self.apply("exp", self.apply("neg", self.mul(x, x))))
        raise UntraceableError(f"it differentiates {op}")
