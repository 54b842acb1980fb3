"""Read a model's switches from the operations that it makes.

A switch that moves with continuous noise is smoothed by the expectation, and is left to the rule of integration. Only
the others make an expected utility piecewise.
"""

from __future__ import annotations

import copy
import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.problem import Params
from contract_lab.forms.piecewise.continuity import Continuity, probe_continuity
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.native import traceable
from contract_lab.kernels.switches import Switch, find_switches
from contract_lab.kernels.tape import Number, Recorder, Step, Tape, Window
from contract_lab.kernels.trace import Trace
from contract_lab.model.expectations import Model, noise_law
from contract_lab.model.precision import model_context
from contract_lab.noise.branches import branches_of
from contract_lab.noise.coordinates import typical_outcome
from contract_lab.noise.kinked_operations import RANKINGS, SWITCHES, UnfollowedError
from contract_lab.noise.parameters import parameters_of
from contract_lab.numerics.boxes import typical_point

MAX_ENTRIES = 100_000  # of the action and the contract together; each takes Python about half a millisecond to trace
MAX_PIECEWISE_SWITCHES = 4096  # each is probed on the whole model, so the time grows with their square
PIECEWISE_NODES = 20_000_000  # of the graph, which holds every derivative of every program
_READINGS: weakref.WeakKeyDictionary[Model, Reading | str] = weakref.WeakKeyDictionary()


class Reading(NamedTuple):
    trace: Trace
    switches: list[Switch]  # Those at which the model may have a kink or a jump.
    continuity: Continuity  # Of each of those.
    places: np.ndarray  # Of each of those among all the switches that were found.


def is_piecewise(model: Model) -> bool:
    """Whether a kink or a jump was seen in an expected utility or a constraint. A smooth model is never traced."""
    if model.rule.score or model.batch.n + model.batch.m > MAX_ENTRIES or not _may_switch(model):
        return False
    return why_unreadable(model) is None and bool(read(model).continuity.seen.any())


def why_unreadable(model: Model) -> str | None:
    try:
        read(model)
    except UntraceableError as error:
        return str(error)
    return "its derivatives are estimated from a sample's scores" if model.rule.score else None


def read(model: Model) -> Reading:
    """The model's reading, or `UntraceableError` with the reason that it has none."""
    if model not in _READINGS:
        try:
            _READINGS[model] = _read(model)
        except UntraceableError as error:
            _READINGS[model] = str(error)
    if isinstance(reading := _READINGS[model], str):
        raise UntraceableError(reading)
    return reading


def read_alike(model: Model, like: Reading) -> Reading:
    """The same switches in the same functions, under another rule or at other parameters."""
    trace, found = _traced(model)
    return like._replace(trace=trace, switches=[found[place] for place in like.places])


def _read(model: Model) -> Reading:
    trace, found = _traced(model)
    if len(found) > MAX_PIECEWISE_SWITCHES:
        raise UntraceableError(f"it has more than {MAX_PIECEWISE_SWITCHES:,} kinks and jumps")
    continuity = probe_continuity(model, trace, found)
    places = np.flatnonzero(~continuity.smooth)
    return Reading(trace, [found[place] for place in places], Continuity(*(x[places] for x in continuity)), places)


def _traced(model: Model) -> tuple[Trace, list[Switch]]:
    plain = copy.copy(model)
    plain.has_edges = False  # The guard of a root makes comparisons of its own.
    is_exact = model.rule.kind == "exact"
    trace = traceable(plain, None if is_exact else lambda *args: _at_an_outcome(plain, *args), PIECEWISE_NODES)
    variables = {*trace.action, *trace.contract}
    found = find_switches(trace.graph, trace.outputs, variables)
    # A rule of integration makes comparisons too, which are none of the model's.
    own = set(found if is_exact else find_switches(trace.graph, trace.extras, variables))
    return trace, [switch for switch in found if switch in own]


def _at_an_outcome(model: Model, a: Tensor, t: Tensor, params: Params) -> Tensor:
    """The outputs at a typical outcome and the law's parameters, which between them hold all the user's switches."""
    a, t = model.shaped(a, t)
    law = noise_law(model.problem, a, t, params)
    outputs = model.outputs((a, t, typical_outcome(branches_of(law)[-1]).detach()), params)
    return torch.cat([outputs, *(parameter.value.flatten() for parameter in parameters_of(law))])


def _may_switch(model: Model) -> bool:
    """Whether any operation with a kink or a jump takes the action or the contract, and no continuous noise."""
    batch, recorder, plain = model.batch, Recorder(copies_detached=False), copy.copy(model)
    plain.has_edges, params = False, {name: value[0] for name, value in batch.params.items()}
    examples = model.shaped(typical_point(batch.action[:1])[0], typical_point(batch.contract[:1])[0])
    args = [recorder.input(name, example) for name, example in zip("at", examples, strict=True)]
    try:
        with model_context(batch.device):
            if (law := noise_law(model.problem, *examples, params)) is not None:
                outcome = typical_outcome(branches_of(law)[-1]).detach()
                args.append(outcome if model.rule.kind == "exact" else recorder.input("x", outcome))
            with recorder.recording():
                noise_law(model.problem, args[0], args[1], params)
                plain.outputs(tuple(args), params)
    except UntraceableError:
        return False
    steps = [step for step in recorder.tape.steps if "x" not in step.sources]
    squares = {step.results[0].storage for step in steps if step.name in ("pow", "mul") and _is_square(step)}
    return any(
        _has_switches(recorder.tape, step) or (step.name in ("sqrt", "pow") and step.operands[0].storage in squares)
        for step in steps
    )


def _is_square(step: Step) -> bool:
    return step.args[1] in (2, step.args[0]) or isinstance(step.args[1], Number)


def _has_switches(tape: Tape, step: Step) -> bool:
    def example(value: Any) -> Any:
        if isinstance(value, Window):
            return torch.zeros(value.shape, dtype=value.dtype)
        return tape.numbers[value.position] if isinstance(value, Number) else value

    if step.name in SWITCHES:
        try:
            if SWITCHES[step.name](*map(example, step.args), **{key: example(x) for key, x in step.options}):
                return True
        except UnfollowedError:
            return True
    return step.name in ("eq", "ne", "count_nonzero") or (step.name in RANKINGS and step.name not in SWITCHES)
