"""Evaluate some nodes of a graph at many points without waiting for a compiler."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from contract_lab.kernels.codegen import EXPRESSIONS
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.interpreter import WIDTH, assemble, load_interpreter
from contract_lab.kernels.native import as_c_value
from contract_lab.kernels.trace import Trace
from contract_lab.model.expectations import Model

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
    "total": lambda x: x.sum(1, keepdims=True),
}
_IN_SCIPY = {"sigmoid": "expit", "log_gamma": "gammaln", "igamma": "gammainc", "igammac": "gammaincc"}


class Evaluator:
    """The library's interpreter runs the nodes. NumPy does, far more slowly, if that is declined or not built."""

    def __init__(self, model: Model, trace: Trace, outputs: list[int], compile: bool) -> None:
        self.graph, self.outputs = trace.graph, outputs
        self.params, self.columns = trace.params.contiguous().numpy(), model.nodes().mT.contiguous().numpy()
        self.rule_of_lane = model.batch.seed_index.numpy() * (len(self.columns) > 1)
        self._library = _interpreter() if compile else None
        self._program = assemble(self.graph, outputs)

    @property
    def cost(self) -> int:
        """Operations for each point."""
        return len(self._program.instructions) + self._program.looped * (self.columns.shape[2] - 1)

    def __call__(self, lanes: np.ndarray, a: np.ndarray, t: np.ndarray) -> np.ndarray:
        """[points, outputs] from the lane of each point, and the arrays a and t [points, entries]."""
        lanes = lanes.astype(np.int64)
        if self._library is None:
            return self._in_numpy({"a": a, "t": t, "p": self.params[lanes]}, self.columns[self.rule_of_lane[lanes]])
        program, (_, columns, count), out = self._program, self.columns.shape, np.empty((len(a), len(self.outputs)))
        inputs = lanes, np.ascontiguousarray(a, float), np.ascontiguousarray(t, float), self.params, self.columns
        data = (0, len(a), 1, *inputs, self.rule_of_lane, count, program.constants, out)
        sizes = (a.shape[1], t.shape[1], self.params.shape[1], columns, len(self.outputs), program.split(count))
        code, registers = (program.instructions, len(program.instructions)), np.empty((program.registers, WIDTH))
        self._library.interpret(*map(as_c_value, (*data, *code, *sizes, registers)))
        return out

    @np.errstate(all="ignore")
    def _in_numpy(self, arrays: dict[str, np.ndarray], columns: np.ndarray) -> np.ndarray:
        graph, points = self.graph, len(arrays["a"])
        values: dict[int, Any] = {}  # Each is a number, or [points or 1, samples or 1].
        for node in graph.reachable(self.outputs):
            op, args = graph.nodes[node]
            if op == "constant":
                values[node] = np.float64(graph.constants[node])
            elif op == "input":
                array, index = graph.inputs[node]
                values[node] = columns[:, index] if array == "x" else arrays[array][:, index, None]
            elif op == "total":
                values[node] = _IN_NUMPY[op](np.broadcast_to(values[args[0]], (points, columns.shape[2])))
            else:
                values[node] = _function(op)(*map(values.__getitem__, args))
        return np.hstack([np.empty((points, 0)), *(np.broadcast_to(values[x], (points, 1)) for x in self.outputs)])


def _interpreter() -> Any:
    try:
        return load_interpreter()
    except UntraceableError:
        return None


@functools.cache
def _function(op: str) -> Callable[..., Any]:
    assert op in EXPRESSIONS
    if op.startswith("polygamma"):
        return functools.partial(scipy.special.polygamma, int(op[-2]))
    name = _IN_SCIPY.get(op, "arc" + op[1:] if op.startswith(("asin", "acos", "atan")) else op)
    return _IN_NUMPY.get(op) or getattr(np, name, None) or getattr(scipy.special, name)
