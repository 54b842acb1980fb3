"""Evaluate some nodes of a graph at many points without waiting for a compiler."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.in_numpy import NumPyProgram
from contract_lab.kernels.interpreter import WIDTH, Program, assemble, load_interpreter
from contract_lab.kernels.native import as_c_value
from contract_lab.kernels.trace import Trace
from contract_lab.model.expectations import Model


class Evaluator:
    """The library's interpreter runs the nodes. NumPy does, far more slowly, if that is declined or not built."""

    def __init__(self, model: Model, trace: Trace, outputs: list[int], compile: bool) -> None:
        self.graph, self.outputs = trace.graph, outputs
        self.params, self.columns = trace.params.contiguous().numpy(), model.nodes().mT.contiguous().numpy()
        self.rule_of_lane = model.batch.seed_index.numpy() * (len(self.columns) > 1)
        self._library = _interpreter() if compile else None

    @functools.cached_property
    def _program(self) -> Program:
        return assemble(self.graph, self.outputs)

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

    def _in_numpy(self, arrays: dict[str, np.ndarray], columns: np.ndarray) -> np.ndarray:
        inputs = {name: array.T[..., None] for name, array in arrays.items()} | {"x": columns.swapaxes(0, 1)}
        found, points = NumPyProgram(self.graph, self.outputs, columns.shape[2])(inputs), len(arrays["a"])
        return np.hstack([np.empty((points, 0)), *(np.broadcast_to(x, (points, 1)) for x in found)])


def _interpreter() -> Any:
    try:
        return load_interpreter()
    except UntraceableError:
        return None
