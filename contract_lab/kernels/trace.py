"""A model's expectations as one scalar graph that is right in every lane.

A parameter whose number Python reads cannot stay symbolic. The model is then run once for each of its values, and the
numbers in which those runs differ become further parameters.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.problem import Params
from contract_lab.kernels.derivatives import Direction
from contract_lab.kernels.graph import MAX_GRAPH_NODES, ONE, Graph, UntraceableError
from contract_lab.kernels.lowering.replay import Replay, has_rule
from contract_lab.kernels.scalars import Scalar
from contract_lab.kernels.tape import Recorder, Tape, Window
from contract_lab.model.expectations import Model
from contract_lab.model.precision import model_context
from contract_lab.numerics.boxes import typical_point

NODES_PER_INPUT = 61  # with its derivatives; a model with too many entries is turned away before it is traced
MAX_PATHS = 16  # through Python's branches on parameters; the kernel computes them all
PARAMETER = "params."  # sets their names apart from a, t and x
Extras = Callable[[Tensor, Tensor, Params], Tensor]  # of flat a and t


@dataclass(frozen=True)
class Trace:
    graph: Graph
    outputs: list[int]  # the expectations
    action: list[int]
    contract: list[int]
    params: Tensor  # [lanes, entries of p]
    extras: list[int]  # whatever else was asked for
    _directions: dict[int, Direction] = field(default_factory=dict)

    def derivative(self, output: int, variable: int) -> int:
        if variable not in self._directions:
            self._directions[variable] = Direction(self.graph, {variable: ONE})
        return self._directions[variable].derivative(output)


class Run(NamedTuple):
    """A computation, recorded in one lane."""

    tape: Tape
    inputs: dict[str, Window]
    outputs: tuple[Window, ...]  # of an integrand: the weighted outputs, the weight, and any extras

    @property
    def path(self) -> Hashable:
        """Equal for runs that differ in numbers alone."""
        return tuple(self.tape.steps), tuple(self.tape.sizes), self.outputs

    def fixable(self) -> set[str]:
        """Parameters under an operation that has no rule. Once they are fixed, its result is just a number."""
        steps = [self.tape.steps[position] for position in self.tape.needed(self.outputs)]
        stuck = [step.sources for step in steps if not has_rule(step) and step.sources.isdisjoint("atx")]
        return set[str]().union(*stuck)


@torch.inference_mode(False)
def trace_model(model: Model, extras: Extras | None = None, capacity: int = MAX_GRAPH_NODES) -> Trace:
    """The graph's inputs are a, t, the flattened parameters p and the rule's nodes x."""
    batch = model.batch
    if batch.n + batch.m + sum(value[0].numel() for value in batch.params.values()) > capacity / NODES_PER_INPUT:
        raise UntraceableError("it is too large")
    runs, run_of_lane = _record_distinct_lanes(model, extras)
    paths: dict[Hashable, list[int]] = {}
    for position, run in enumerate(runs):
        paths.setdefault(run.path, []).append(position)
    if len(paths) > MAX_PATHS:
        raise UntraceableError("it branches on its parameters in too many ways")
    builder = _Builder(Graph(capacity=capacity), model, runs, run_of_lane)
    first, *others = paths.values()
    integrand = builder.integrand(first)
    for members in others:
        taken = builder.parameter(members, [1.0] * len(members))
        integrand = [taken.where(new, old) for new, old in zip(builder.integrand(members), integrand, strict=True)]
    count, end = itertools.accumulate(window.size for window in runs[0].outputs[:2])
    outputs, weights, asked = integrand[:count], integrand[count:end], [x.node for x in integrand[end:]]
    if model.problem.noise is not None:
        totals = [x.apply("total") / weight.apply("total") for x, weight in zip(outputs, itertools.cycle(weights))]
        outputs = model.pooled(totals, None)
    nodes = [[scalar.node for scalar in part] for part in (outputs, builder.inputs["a"], builder.inputs["t"])]
    return Trace(builder.graph, nodes[0], nodes[1], nodes[2], torch.cat(builder.columns, 1), asked)


def _record_distinct_lanes(model: Model, extras: Extras | None) -> tuple[list[Run], Tensor]:
    """A run for each value of the parameters that Python reads, and the run of each lane."""
    read = set(model.read_params)
    while True:
        first_lanes, run_of_lane = model.batch.alike(read)
        runs = [record(model, lane, read, extras) for lane in first_lanes]
        found = set[str]().union(*(run.fixable() | run.tape.read for run in runs))
        if not found:
            return runs, run_of_lane
        if not all(name.startswith(PARAMETER) for name in found):
            raise UntraceableError("it branches on tensor values")
        read |= {name.removeprefix(PARAMETER) for name in found}


def record(model: Model, lane: int, fixed: set[str], extras: Extras | None) -> Run:
    """One run of the integrand, in which the `fixed` parameters are constants."""
    batch, recorder = model.batch, Recorder(copies_detached=True)
    examples = {
        "a": typical_point(batch.action[lane : lane + 1])[0],
        "t": typical_point(batch.contract[lane : lane + 1])[0],
        "x": model.nodes()[0, 0],
        **{PARAMETER + name: value[lane] for name, value in batch.params.items() if name not in fixed},
    }
    inputs = {name: recorder.input(name, example) for name, example in examples.items()}
    windows = {name: recorder.window(tensor) for name, tensor in inputs.items()}
    params = {name: inputs.get(PARAMETER + name, value[lane].clone()) for name, value in batch.params.items()}
    with model_context(batch.device), recorder.recording():
        outputs = [*model.integrand(inputs["a"], inputs["t"], params)(inputs["x"])]
        outputs += [extras(inputs["a"], inputs["t"], params)] if extras else []
    return Run(recorder.tape, windows, tuple(map(recorder.window, outputs)))


class _Builder:
    """Lowers runs onto one graph, and collects the columns of p."""

    def __init__(self, graph: Graph, model: Model, runs: list[Run], run_of_lane: Tensor) -> None:
        batch = model.batch
        self.graph, self.runs, self.run_of_lane = graph, runs, run_of_lane
        self.columns, self.width = [batch.action.lower[:, :0]], 0
        self.inputs = {name: self._scalars(name, range(runs[0].inputs[name].size)) for name in "atx"}
        for name, value in batch.params.items():
            self.inputs[PARAMETER + name] = self._add_columns(value.reshape(len(batch), -1))

    def integrand(self, members: list[int]) -> list[Scalar]:
        """The weighted outputs, the weight and the extras, for runs that took one path."""
        run = self.runs[members[0]]
        replay = Replay(self.graph, [self.runs[i].tape for i in members], functools.partial(self.parameter, members))
        for name, window in run.inputs.items():
            replay.write(window, self.inputs[name])
        return [scalar for output in replay.run(run.outputs) for scalar in output.flat]

    def parameter(self, members: list[int], values: list[float]) -> Scalar:
        """A new entry of p, which has these values in the lanes of these runs, and is 0 in the others."""
        by_run = np.zeros(len(self.runs))
        by_run[members] = values
        return self._add_columns(torch.from_numpy(by_run)[self.run_of_lane, None])[0]

    def _add_columns(self, columns: Tensor) -> list[Scalar]:
        self.columns.append(columns)
        start, self.width = self.width, self.width + columns.shape[1]
        return self._scalars("p", range(start, self.width))

    def _scalars(self, array: str, indices: Iterable[int]) -> list[Scalar]:
        return [Scalar(self.graph, self.graph.input(array, index)) for index in indices]
