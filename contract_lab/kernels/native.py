"""A compiled model, and calls into it from several threads."""

from __future__ import annotations

import contextlib
import copy
import ctypes
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.own_threads import OwnThread
from contract_lab.kernels.build import load_library
from contract_lab.kernels.codegen import generate, header
from contract_lab.kernels.graph import MAX_GRAPH_NODES, UntraceableError
from contract_lab.kernels.interpreter import WIDTH, assemble, load_interpreter
from contract_lab.kernels.trace import Extras, Trace, trace_model
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model
from contract_lab.numerics.peak_scan import Cover

SCANNED = "agent_value"  # the kernel that scan.h calls
THREADED_WORK = 30_000  # integrand evaluations below which a second thread costs more than it saves
# Nodes of one kernel, each of which takes the compiler most of a millisecond.
MAX_COMPILED_NODES = 1500
MAX_NODES_WITHOUT_LOOP = 700  # with no samples to vectorise over, the interpreter is as quick
MAX_NODES_FOR_DRIVER = 12_000  # its own long loop repays a longer wait


@contextlib.contextmanager
def any_failure_is_untraceable() -> Iterator[None]:
    """Whatever goes wrong on the way to a kernel, eager evaluation is still there."""
    try:
        yield
    except UntraceableError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.120}"
        raise UntraceableError(f"it could not be compiled ({cause})") from error


def traceable(model: Model, extras: Extras | None = None, capacity: int = MAX_GRAPH_NODES) -> Trace:
    """The model's graph, or `UntraceableError` with the reason that it has none."""
    if model.batch.device.type != "cpu":
        raise UntraceableError("compiled models run on the CPU only")
    if model.branches:
        raise UntraceableError("it branches on tensor values")
    with any_failure_is_untraceable():
        return trace_model(model, extras, capacity)


class Native:
    """The named kernels of one model, each callable over many points.

    `driver` adds C++ of its own, which calls them. Without one, large kernels and those in `interpreted` are not
    compiled, and the latter may take entries beyond the action's.
    """

    def __init__(
        self,
        model: Model,
        trace: Trace,
        kernels: Mapping[str, list[int]],
        driver: str = "",
        interpreted: Collection[str] = (),
    ) -> None:
        batch, graph = model.batch, trace.graph
        self.params = trace.params.contiguous()  # [lanes, P]
        self.seed_index, self.shared = batch.seed_index, torch.zeros_like(batch.seed_index)
        self.widths = {name: len(outputs) for name, outputs in kernels.items()}
        _, samples, columns = model.nodes().shape
        largest = MAX_NODES_FOR_DRIVER if driver else MAX_COMPILED_NODES if samples > 1 else MAX_NODES_WITHOUT_LOOP
        large = {*interpreted, *(name for name, outputs in kernels.items() if len(graph.reachable(outputs)) > largest)}
        if driver and large:
            raise UntraceableError("it is too large")
        self.programs = {name: assemble(graph, kernels[name]) for name in large}
        if large:
            self.interpreter = load_interpreter()
        compiled = {name: outputs for name, outputs in kernels.items() if name not in large}
        sizes = {"N": batch.n, "M": batch.m, "P": self.params.shape[1], "COLUMNS": columns}
        # Where there is no loop over the noise to vectorise, that over a scan's actions is.
        loops = {SCANNED: "VECTORISED"} if model.problem.noise is None else {}
        wrappers = [f"OVER_POINTS({x}, {self.widths[x]}, {loops.get(x, 'ONE_BY_ONE')})" for x in compiled]
        wrappers += [header("scan.h")] if SCANNED in compiled else []
        source = generate(graph, compiled, sizes, "\n".join([*wrappers, driver]))
        self.constants = batch.tensor(source.constants)
        self.library = load_library(source.text)

    def for_batch(self, batch: Batch) -> Native:
        """The same code for other lanes. All of them, and all that were traced, must make the same operations."""
        other = copy.copy(self)
        other.params, other.seed_index, other.shared = (
            batch.flat_params,
            batch.seed_index,
            torch.zeros_like(batch.lanes),
        )
        return other

    def call(self, name: str, *args: Any) -> None:
        """Call a C function with contiguous tensors as pointers. Other threads run meanwhile."""
        getattr(self.library, name)(*map(as_c_value, args))

    def evaluate(self, kernel: str, lanes: Tensor, a: Tensor, t: Tensor, columns: Tensor) -> Tensor:
        """a is [rows, n] or [rows, group, n], t is [rows, m], and `columns` is [seeds or 1, columns, nodes]."""
        out = a.new_empty(*a.shape[:-1], self.widths[kernel])
        points, group, count = a.shape[:-1].numel(), a.shape[1:-1].numel(), columns.shape[2]
        table = self.shared if len(columns) == 1 else self.seed_index
        args = (group, lanes.contiguous(), a.contiguous(), t.contiguous(), self.params, columns, table, count)
        program = self.programs.get(kernel)

        def run(begin: int, end: int) -> None:
            if program is None:
                return self.call(f"{kernel}_points", begin, end, *args, self.constants, out)
            sizes = (
                a.shape[-1],
                t.shape[1],
                self.params.shape[1],
                columns.shape[1],
                out.shape[-1],
                program.split(count),
            )
            registers = a.new_empty(program.registers, WIDTH)
            code = (program.constants, out, program.instructions, len(program.instructions))
            self.interpreter.interpret(*map(as_c_value, (begin * group, end * group, *args, *code, *sizes, registers)))

        work = points * (count + 8) * (1 if program is None else len(program.instructions) // WIDTH)
        _share_out(run, len(a), work)
        return out

    def agent_maxima(
        self, lanes: Tensor, scanned: Cover, cover_of: Tensor, t: Tensor, columns: Tensor, places: int
    ) -> tuple[Tensor, Tensor]:
        """`highest_maxima` of the kernel `SCANNED`, if that is compiled, on each row's cover."""
        points, count, neighbours = scanned.points.shape[1], columns.shape[2], scanned.neighbours.contiguous()
        best = t.new_full((len(lanes), min(places, points)), -torch.inf)
        index, table = lanes.new_zeros(best.shape), self.shared if len(columns) == 1 else self.seed_index
        covers = scanned.points.contiguous(), cover_of.contiguous(), neighbours, neighbours.numel() // points
        args = (points, lanes.contiguous(), *covers, t.contiguous(), self.params, columns, table, count, self.constants)

        def run(begin: int, end: int) -> None:
            self.call("agent_maxima", begin, end, *args, t.new_empty(points), best.shape[1], best, index)

        _share_out(run, len(lanes), len(lanes) * points * (count + 8))
        return index, best > -torch.inf


def _share_out(run: Callable[[int, int], None], count: int, work: int) -> None:
    """Call `run(begin, end)` on ranges that make up `count`, in as many threads as the work repays."""
    pieces = torch.get_num_threads() if work > THREADED_WORK else 1
    edges = [count * piece // pieces for piece in range(pieces + 1)]
    in_threads([functools.partial(run, begin, end) for begin, end in itertools.pairwise(edges)])


def in_threads(tasks: Sequence[Callable[[], None]]) -> None:
    """Run tasks that release the GIL, one on this thread and the rest beside it."""
    others = [OwnThread(task) for task in tasks[1:]]
    try:
        tasks[0]()
    finally:
        for other in others:
            other.join()


def as_c_value(value: Any) -> Any:
    if isinstance(value, Tensor):
        return ctypes.c_void_p(value.data_ptr())
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_longlong(value)
