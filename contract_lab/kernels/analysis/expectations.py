"""Read a model's expectations from its graph as sums of atoms in the contract. The noise is unrolled node by node."""

from __future__ import annotations

import collections
from collections.abc import Callable, Sequence

import numpy as np

from contract_lab.kernels.analysis.convexity import Algebra, Sum
from contract_lab.kernels.graph import ZERO, Graph, UntraceableError
from contract_lab.kernels.in_numpy import NumPyProgram
from contract_lab.kernels.trace import Trace
from contract_lab.model.expectations import Model
from contract_lab.numerics.tolerances import ROUNDING, TINY

MAX_STEPS = 100_000  # operations on sums, which take Python about a second
MAX_NUMBERS = 2**24  # lanes times nodes of the rule times operations, which are all held at once
MAX_EXPONENTS = 16  # different ones that a power may have among the lanes


class Expectations:
    """Of a model whose action is fixed, under a rule that all its lanes share."""

    def __init__(self, model: Model, trace: Trace) -> None:
        self.graph, self.trace, (lanes, self.samples) = trace.graph, trace, (len(model.batch), model.nodes().shape[1])
        self._moving = self.graph.reading(trace.contract, trace.outputs)
        looped = {node for node in self.graph.reachable(trace.outputs) if self.graph.per_sample[node]}
        if self.samples * len(looped & self._moving) > MAX_STEPS or lanes * self.samples * len(looped) > MAX_NUMBERS:
            raise UntraceableError("its noise has too many outcomes to follow")
        # These are the nodes that do not move with the contract. Each is a number, or [lanes or 1, samples or 1].
        fixed = sorted({*trace.outputs, *(arg for x in self._moving for arg in self.graph.nodes[x][1])} - self._moving)
        inputs = {"a": model.batch.action.lower.numpy().T[..., None], "p": trace.params.numpy().T[..., None]}
        inputs["x"] = np.moveaxis(model.nodes().numpy()[:1], 2, 0)
        self._numbers = dict(zip(fixed, NumPyProgram(self.graph, fixed, self.samples)(inputs), strict=True))

    @np.errstate(all="ignore")
    def read(self, algebra: Algebra, contract: Sequence[Sum]) -> list[Sum]:
        """The model's outputs, given each entry of the contract as a sum."""
        graph, outside = self.graph, dict(zip(self.trace.contract, contract, strict=True))
        inside = collections.defaultdict[int, dict[int, Sum]](dict)  # By node of the rule.

        def value(node: int, sample: int = 0) -> Sum:
            known = inside[sample] if graph.per_sample[node] else outside
            if node not in known:
                numbers = np.atleast_2d(self._numbers[node])
                known[node] = algebra.constant(numbers[:, min(sample, numbers.shape[1] - 1)])
            return known[node]

        def term(node: int, sample: int) -> Sum:
            for step in graph.reachable([node], collections.ChainMap(inside[sample], outside)):
                if step in self._moving:
                    inside[sample][step] = _operation(algebra, graph, step, lambda x: value(x, sample))
            return value(node, sample)

        for node in sorted(self._moving - outside.keys()):
            op, args = graph.nodes[node]
            if op == "total":
                outside[node] = algebra.total(term(args[0], sample) for sample in range(self.samples))
            elif not graph.per_sample[node]:
                outside[node] = _operation(algebra, graph, node, value)
        return list(map(value, self.trace.outputs))


def _operation(algebra: Algebra, graph: Graph, node: int, value: Callable[[int], Sum]) -> Sum:
    op, args = graph.nodes[node]
    x, y = value(args[0]), value(args[-1])
    match op:
        case "add" | "sub":
            return x + y if op == "add" else x - y
        case "neg":
            return -x
        case "mul" | "times" if (inner := _under_abs(graph, args)) is not None:
            return algebra.maximum(value(inner), -value(inner))
        case "mul" | "times":
            return algebra.product(x, y)
        case "div":
            return algebra.product(x, algebra.power(y, -1.0))
        case "pow" | "as_power" if not y.terms and len(exponents := np.unique(y.constant)) <= MAX_EXPONENTS:
            return algebra.total(algebra.power(x, k).times(1.0 * (y.constant == k)) for k in exponents.tolist())
        case "pow" if not x.terms:
            return algebra.exp(y.times(np.log(x.constant)))
        case "where":
            return _selected(algebra, graph, args, value)
        case "steep":
            return x
    return algebra.function(op, x) if len(args) == 1 else algebra.unknown()


def _under_abs(graph: Graph, factors: tuple[int, ...]) -> int | None:
    """x, where the factors are x and its sign."""
    for x, sign in (factors, factors[::-1]):
        op, args = graph.nodes[sign]
        if op == "sub" and [graph.nodes[arg] for arg in args] == [("lt", (ZERO, x)), ("lt", (x, ZERO))]:
            return x
    return None


def _selected(algebra: Algebra, graph: Graph, args: tuple[int, ...], value: Callable[[int], Sum]) -> Sum:
    """A choice between two formulas is a maximum or a minimum if they differ by a multiple of what is compared."""
    condition, x, y = map(value, args)
    if not condition.terms:
        return x.times(1.0 * (condition.constant != 0)) + y.times(1.0 * (condition.constant == 0))
    op, compared = graph.nodes[args[0]]
    if op not in ("lt", "le", "beats"):
        return algebra.unknown()
    lesser, greater = map(value, compared[::-1] if op == "beats" else compared)
    excess, gap = greater - lesser, x - y  # x is taken where the excess is positive.
    pairs = [(gap.constant, excess.constant), *((gap.terms.get(atom, 0.0), w) for atom, w in excess.terms.items())]
    ratio = sum(own * other for own, other in pairs) / (sum(other**2 for _, other in pairs) + TINY)
    rest = gap - excess.times(ratio)
    if rest.terms or not (np.abs(rest.constant) <= ROUNDING * np.abs(x.constant)).all():
        return algebra.unknown()
    if np.all(ratio >= 0):
        return algebra.maximum(x, y)
    return -algebra.maximum(-x, -y) if np.all(ratio <= 0) else algebra.unknown()
