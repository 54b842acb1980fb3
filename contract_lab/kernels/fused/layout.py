"""From a tape to code and its buffers. None of it depends on the entries of long constants, so it is kept."""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import torch

from contract_lab.kernels.fused.loops import Code, write_code
from contract_lab.kernels.fused.plan import Buffer, Sweep, TorchCall
from contract_lab.kernels.fused.planner import Outline, Planner
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.tape import Window

MAX_TAPE_STEPS = 5000  # more mean that Python loops over the entries
MAX_UNFUSED = 0.3  # the share of steps left to torch at which a network's products were no quicker than eager
Phases = tuple[tuple[Window, ...], ...]


class Port(NamedTuple):
    """A buffer through which a tensor comes in or goes out."""

    buffer: int
    shape: tuple[int, ...]
    dtype: torch.dtype


class Ports(NamedTuple):
    """Of one phase."""

    inputs: list[Port]
    outputs: list[Port]
    curvature: int | None  # of a square linear map: the buffer for its input times its output


class Layout(NamedTuple):
    code: Code
    phases: list[Ports]
    inner: dict[int, Buffer]  # those in use that are no port
    numbers: tuple[float, ...]  # of the steps that are left to torch


@functools.lru_cache(maxsize=32)
def lay_out(outline: Outline, inputs: Phases, outputs: Phases) -> Layout:
    if len(outline.steps) > MAX_TAPE_STEPS:
        raise UntraceableError("it is too large")
    planner = Planner(outline)
    entrances = [[Port(planner.add_input(x, i), x.shape, x.dtype) for x in phase] for i, phase in enumerate(inputs)]
    for step in outline.steps:
        planner.play(step)
    calls = {buffer.task for buffer in planner.plan.all if isinstance(buffer.task, TorchCall)}
    if len(calls) > MAX_UNFUSED * len(outline.steps):
        raise UntraceableError("much of its work is on matrices, where fusing gains nothing")
    phases = [_ports(planner, phase, entrances[phase], windows) for phase, windows in enumerate(outputs)]
    ported = {port.buffer for ports in phases for port in (*ports.inputs, *ports.outputs)}
    curvatures = [ports.curvature for ports in phases if ports.curvature is not None]
    code = write_code(planner.plan, [*ported, *curvatures], with_cg=bool(curvatures))
    inner = {index: planner.plan.all[index] for index in code.slots if index not in ported}
    return Layout(code, phases, inner, outline.numbers)


def _ports(planner: Planner, phase: int, entrances: list[Port], windows: tuple[Window, ...]) -> Ports:
    plan, curvature = planner.plan, None
    vectors = [plan.with_stored_coefficients(planner.result(window)) for window in windows]
    if phase and windows[0].shape == entrances[0].shape:  # CG needs this, and the product's loop has it at hand
        terms = plan.mapped(operator.mul, vectors[0], plan.whole(entrances[0].buffer, windows[0].size))
        curvature = plan.swept(Sweep("sum", terms), phase)
    exits = [
        Port(plan.swept(Sweep("entries", vector), phase), window.shape, window.dtype)
        for vector, window in zip(vectors, windows, strict=True)
    ]
    return Ports(entrances, exits, curvature)
