"""A free wage's density and utilities as one scalar graph, which is recorded once for all the lanes of a sweep.

Its inputs are the action a, the wage t, the outcome x and the parameters p. A parameter whose number Python reads stays
a constant, and lanes that differ in one get a graph each.
"""

from __future__ import annotations

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.kernels.derivatives import Direction
from contract_lab.kernels.graph import ONE, Graph, UntraceableError
from contract_lab.kernels.in_numpy import Inputs, NumPyProgram
from contract_lab.kernels.lowering.replay import Replay
from contract_lab.kernels.native import any_failure_is_untraceable
from contract_lab.kernels.scalars import Scalar
from contract_lab.kernels.tape import Recorder
from contract_lab.kernels.trace import PARAMETER, Run
from contract_lab.model.batch import Batch
from contract_lab.model.free_wage import FreeWage

FUNCTIONS = "density", "agent", "principal"  # The density is a logarithm.
MOST_NODES = 20_000  # Past this, even one pass of interval arithmetic over the graph takes seconds.
SAME_VALUES = 1e-9  # Relative: the graph and torch differ only in rounding.


class Jets:
    """Each function as a node of one graph, with programs for its derivatives."""

    def __init__(self, graph: Graph, nodes: dict[str, int], params: list[str]) -> None:
        self.graph, self.nodes, self.params = graph, nodes, params
        in_a, in_t = (Direction(graph, {graph.input(variable, 0): ONE}).derivative for variable in "at")
        self.values = {name: NumPyProgram(graph, [x]) for name, x in nodes.items()}
        self.in_action = {name: NumPyProgram(graph, [x, in_a(x)]) for name, x in nodes.items()}
        self.in_wage = {name: NumPyProgram(graph, [x, in_t(x), in_t(in_t(x))]) for name, x in nodes.items()}


class Formulas(NamedTuple):
    """The graph of one lane."""

    jets: Jets
    params: np.ndarray  # The entries of p.

    def inputs(self, a: Any, wages: Any, x: Tensor) -> Inputs:
        """For a program, which then runs over the outcomes along its last dimension."""
        signals = x.cpu().numpy().reshape(len(x), -1).T.astype(float, order="C")
        return {"a": [a], "t": [wages], "x": signals, "p": self.params}


class _Recordings:
    """What is known of one batch."""

    def __init__(self, fixed: frozenset[str]) -> None:
        self.fixed = fixed  # The parameters that stay constants.
        self.found: dict[Hashable, Jets | str] = {}  # By their values: the graph, or why there is none.

    def key(self, wage: FreeWage) -> Hashable:
        return tuple((name, *wage.params[name].flatten().tolist()) for name in sorted(self.fixed))


_RECORDINGS: weakref.WeakKeyDictionary[Batch, _Recordings] = weakref.WeakKeyDictionary()


def formulas_of(wage: FreeWage, outcome: Tensor) -> Formulas:
    """Any `outcome` [1, *shape] serves as the example. Raises `UntraceableError` if the model has no graph."""
    known = _RECORDINGS.setdefault(wage.model.batch, _Recordings(wage.model.read_params))
    if (found := known.found.get(known.key(wage))) is None:
        try:
            with any_failure_is_untraceable():
                found = _traced(wage, outcome, known)
        except UntraceableError as error:
            found = str(error)
        known.found[known.key(wage)] = found
    if isinstance(found, str):
        raise UntraceableError(found)
    return _in_lane(found, wage)


def _in_lane(jets: Jets, wage: FreeWage) -> Formulas:
    return Formulas(jets, np.concatenate([[], *(wage.params[x].detach().cpu().numpy().ravel() for x in jets.params)]))


def _traced(wage: FreeWage, outcome: Tensor, known: _Recordings) -> Jets:
    run, values = _record(wage, outcome, known.fixed)
    while read := run.fixable() | run.tape.read:
        if not all(name.startswith(PARAMETER) for name in read):
            raise UntraceableError("Python reads the action, the wage or the outcome")
        known.fixed |= {name.removeprefix(PARAMETER) for name in read}
        run, values = _record(wage, outcome, known.fixed)
    jets = _lowered(run)
    inputs = _in_lane(jets, wage).inputs(float(wage.some_action), wage.some_wage, outcome)
    found = [np.ravel(jets.values[name](inputs))[0] for name in FUNCTIONS]
    if not np.allclose(found, values, SAME_VALUES, SAME_VALUES * np.nanmin(np.abs(values)), equal_nan=True):
        raise UntraceableError("its graph does not give torch's values")
    return jets


def _record(wage: FreeWage, outcome: Tensor, fixed: frozenset[str]) -> tuple[Run, list[float]]:
    """The three functions at one point, and their values there."""
    recorder = Recorder(copies_detached=True)
    examples = {"a": wage.some_action[None], "t": wage.tensor([wage.some_wage]), "x": outcome}
    examples |= {PARAMETER + name: value for name, value in wage.params.items() if name not in fixed}
    inputs = {name: recorder.input(name, example) for name, example in examples.items()}
    params = {name: inputs.get(PARAMETER + name, value) for name, value in wage.params.items()}
    traced, (a, t, x) = FreeWage(wage.model, wage.lane, params), (inputs[name] for name in "atx")
    with recorder.recording():
        results = traced.log_density(a, x), traced.agent(a, t, x), traced.principal(a, t, x)
    windows = {name: recorder.window(tensor) for name, tensor in inputs.items()}
    return Run(recorder.tape, windows, tuple(map(recorder.window, results))), torch.cat(results).flatten().tolist()


def _lowered(run: Run) -> Jets:
    graph = Graph(expands_powers=False, capacity=MOST_NODES)
    replay, used = Replay(graph, [run.tape], lambda values: Scalar(graph, graph.constant(values[0]))), dict[str, int]()
    for name, window in run.inputs.items():
        array = "p" if name.startswith(PARAMETER) else name
        first, used[array] = used.get(array, 0), used.get(array, 0) + window.size
        replay.write(window, (Scalar(graph, graph.input(array, entry)) for entry in range(first, used[array])))
    nodes = [result.item().node for result in replay.run(run.outputs)]
    params = [name.removeprefix(PARAMETER) for name in run.inputs if name.startswith(PARAMETER)]
    return Jets(graph, dict(zip(FUNCTIONS, nodes, strict=True)), params)
