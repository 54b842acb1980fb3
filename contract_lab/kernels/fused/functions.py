"""Fuse a function of tensors, with whatever autograd passes it makes inside."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.kernels.fused.layout import lay_out
from contract_lab.kernels.fused.planner import Outline
from contract_lab.kernels.fused.runtime import Executable
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.native import any_failure_is_untraceable
from contract_lab.kernels.tape import Recorder, leaves
from contract_lab.numerics.cg import Operator
from contract_lab.numerics.vectors import probe

Linearising = Callable[..., tuple[Sequence[Tensor], Sequence[Callable[[Tensor], Tensor]]]]
Linearised = tuple[list[Tensor], list[Operator]]

FUSED_AGREEMENT = 1e-8  # of fused and eager, relative to an output's norm; a wrong rule misses by far more
CANCELLATION = 1e-11  # the rounding of an output that cancels to nothing, relative to the largest of all outputs
MAX_COMPARED = 1e150  # the square of more overflows


class Linearisation:
    """`function(*point)` returns tensors, and linear maps that close over its work at that point.

    `point` and `vectors`, one for each map, are examples: later calls keep their shapes and dtypes. Whatever else
    the function uses counts as constant. The maps read the point's tensors, so leave those unchanged meanwhile.
    """

    def __init__(
        self, function: Linearising, point: Sequence[Tensor], vectors: Sequence[Tensor], compile: bool = True
    ) -> None:
        self.function = function
        self.executable: Executable | None = None
        self.eager_because: str | None = None
        if compile:
            try:
                self.executable = _checked(record(function, point, vectors))
            except UntraceableError as reason:
                self.eager_because = str(reason)

    def __call__(self, *point: Tensor) -> Linearised:
        if self.executable is not None:
            return self.executable(point)
        with torch.enable_grad():
            outputs, products = self.function(*(x.detach() for x in point))
        return [output.detach() for output in outputs], [Operator(product) for product in products]


class Fused:
    """`function(*inputs)` returns several tensors. Later calls keep the shapes and dtypes of `examples`."""

    def __init__(
        self, function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], compile: bool = True
    ) -> None:
        self.linearisation = Linearisation(lambda *inputs: (function(*inputs), ()), examples, (), compile)
        self.eager_because = self.linearisation.eager_because

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        return self.linearisation(*inputs)[0]


class Results(NamedTuple):
    """What a function gave at the point of its recording."""

    outputs: list[Tensor]
    products: list[Tensor]  # of each map with a random vector


class Recording(NamedTuple):
    """Generated code that nobody has checked yet, and the evidence by which to check it."""

    executable: Executable
    maps: list[Operator]  # at the recorded point
    by_code: Results
    by_torch: Results


@torch.inference_mode(False)
@any_failure_is_untraceable()
def record(function: Linearising, point: Sequence[Tensor], vectors: Sequence[Tensor]) -> Recording:
    """Run `function` and each of its maps once in torch, compile what they did, and run that too."""
    if not all(x.is_cpu for x in point):
        raise UntraceableError("compiled models run on the CPU only")
    recorder, probes = Recorder(copies_detached=False), [probe(x.flatten(), 0).view(x.shape) for x in vectors]
    inputs = [[recorder.input("point", x) for x in point], *([recorder.input("vector", x)] for x in probes)]
    input_windows = tuple(tuple(map(recorder.window, phase)) for phase in inputs)
    with recorder.recording():
        outputs, maps = function(*inputs[0])
        products = [product(x) for product, (x,) in zip(maps, inputs[1:], strict=True)]
    if recorder.tape.read:
        raise UntraceableError("it branches on tensor values")
    windows = tuple(map(recorder.window, outputs)), *((recorder.window(x),) for x in products)
    layout = lay_out(Outline.of(recorder.tape, leaves(windows)), input_windows, windows)
    by_torch = Results([x.detach() for x in outputs], [x.detach() for x in products])
    del inputs, outputs, maps, products  # The generated code can then run in the memory that torch's graph held.
    executable = Executable(layout, recorder.tape.constants)
    found, fused = executable(point)
    by_code = Results(found, [product(x) for product, x in zip(fused, probes, strict=True)])
    return Recording(executable, fused, by_code, by_torch)


def _checked(recording: Recording) -> Executable:
    measured = list(map(_size_and_gap, leaves(recording.by_code), leaves(recording.by_torch)))
    rounding = CANCELLATION * max((size for size, _ in measured), default=0.0)
    if not all(gap <= FUSED_AGREEMENT * size + rounding for size, gap in measured):
        raise UntraceableError("its compiled values differ from torch's")
    return recording.executable


def _size_and_gap(ours: Tensor, theirs: Tensor) -> tuple[float, float]:
    """Two norms, over the entries where torch has a number: the graph drops a constant 0 times NaN."""
    ours, theirs = ours.double().reshape(-1), theirs.double().reshape(-1)
    if not math.isfinite(theirs @ theirs):
        kept = theirs.abs() < MAX_COMPARED
        ours, theirs = ours[kept], theirs[kept]
    gap = ours - theirs
    return math.sqrt(theirs @ theirs), math.sqrt(gap @ gap)
