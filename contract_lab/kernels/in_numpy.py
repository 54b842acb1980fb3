"""Run some nodes of a graph on NumPy arrays. They broadcast, so a node is only as large as the inputs that it reads."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from contract_lab.kernels.codegen import EXPRESSIONS
from contract_lab.kernels.graph import Graph

_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "times": lambda x, y: np.where((x == 0) | (y == 0), 0.0, x * y),
    "div": np.divide,
    "neg": np.negative,
    "lt": lambda x, y: 1.0 * (x < y),
    "le": lambda x, y: 1.0 * (x <= y),
    "eq": lambda x, y: 1.0 * (x == y),
    "beats": lambda x, y: 1.0 * ((x > y) | np.isnan(x)),
    "where": lambda condition, x, y: np.where(condition != 0, x, y),
    "detach": np.positive,
    "steep": np.positive,
    "as_power": lambda base, value, power: value,
    "single": lambda x: np.float32(x).astype(float),
    "pow": np.power,
}
_IN_SCIPY = {"sigmoid": "expit", "log_gamma": "gammaln", "igamma": "gammainc", "igammac": "gammaincc"}

Inputs = Mapping[str, Any]  # By the name of an array of inputs. Its first index picks the entry.


class NumPyProgram:
    """A `total` sums over `samples`, which run along the second of two dimensions."""

    def __init__(self, graph: Graph, outputs: Sequence[int], samples: int = 1) -> None:
        def total(x: Any) -> np.ndarray:
            return np.broadcast_to(x, np.broadcast_shapes(np.shape(x), (1, samples))).sum(1, keepdims=True)

        nodes, self.outputs = graph.reachable(outputs), outputs
        self._constants = {node: np.float64(graph.constants[node]) for node in nodes if node in graph.constants}
        self._inputs = {node: graph.inputs[node] for node in nodes if node in graph.inputs}
        steps = [(node, *graph.nodes[node]) for node in nodes if graph.nodes[node][1]]
        last_reader = {arg: node for node, _, args in steps for arg in args} | dict.fromkeys(outputs)
        self._steps = [
            (node, total if op == "total" else _function(op), args, {x for x in args if last_reader[x] == node})
            for node, op, args in steps
        ]

    @np.errstate(all="ignore")
    def __call__(self, inputs: Inputs) -> list[Any]:
        values = self._constants | {node: inputs[array][entry] for node, (array, entry) in self._inputs.items()}
        for node, function, args, spent in self._steps:
            values[node] = function(*map(values.__getitem__, args))
            for arg in spent:
                del values[arg]
        return [values[node] for node in self.outputs]


@functools.cache
def _function(op: str) -> Callable[..., Any]:
    assert op in EXPRESSIONS
    if op.startswith("polygamma"):
        return functools.partial(scipy.special.polygamma, int(op[-2]))
    name = _IN_SCIPY.get(op, "arc" + op[1:] if op.startswith(("asin", "acos", "atan")) else op)
    return _IN_NUMPY.get(op) or getattr(np, name, None) or getattr(scipy.special, name)
