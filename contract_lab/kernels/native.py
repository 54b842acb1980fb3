"""A compiled model, and calls into it from several threads."""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from contract_lab.kernels.build import load_library
from contract_lab.kernels.codegen import generate
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.trace import Trace, trace_model
from contract_lab.model.expectations import Model

THREADED_WORK = 30_000  # integrand evaluations below which a second thread costs more than it saves


def traceable(model: Model) -> Trace:
    """The model's graph, or `UntraceableError` with the reason that it has none."""
    if model.batch.device.type != "cpu":
        raise UntraceableError("compiled models run on the CPU only")
    if model.branches:
        raise UntraceableError("it branches on tensor values")
    return trace_model(model)


class Native:
    """The named kernels of one model, each callable over many points; `driver` adds C++ of its own."""

    def __init__(self, model: Model, trace: Trace, kernels: Mapping[str, list[int]], driver: str = "") -> None:
        batch = model.batch
        columns = [value.reshape(len(batch), -1) for value in batch.params.values()]
        self.params = torch.cat([batch.action.lower[:, :0], *columns], 1).contiguous()  # [lanes, P]
        self.seed_index, self.shared = batch.seed_index, torch.zeros_like(batch.seed_index)
        self.widths = {name: len(outputs) for name, outputs in kernels.items()}
        sizes = {"N": batch.n, "M": batch.m, "P": self.params.shape[1], "COLUMNS": model.nodes().shape[2]}
        wrappers = [f"OVER_POINTS({name}, {width})" for name, width in self.widths.items()]
        source = generate(trace.graph, kernels, sizes, "\n".join([*wrappers, driver]))
        self.constants = batch.tensor(source.constants)
        self.library = load_library(source.text)

    def call(self, name: str, *args: Any) -> None:
        """Call a C function with contiguous tensors as pointers. Other threads run meanwhile."""
        getattr(self.library, name)(*map(_as_c_value, args))

    def evaluate(self, kernel: str, lanes: Tensor, a: Tensor, t: Tensor, columns: Tensor) -> Tensor:
        """a is [rows, n] or [rows, group, n], t is [rows, m], and `columns` is [seeds or 1, columns, nodes]."""
        out = a.new_empty(*a.shape[:-1], self.widths[kernel])
        points, count = a.shape[:-1].numel(), columns.shape[2]
        table = self.shared if len(columns) == 1 else self.seed_index
        args = (lanes.contiguous(), a.contiguous(), t.contiguous(), self.params, columns, table, count, self.constants)
        pieces = torch.get_num_threads() if points * (count + 8) > THREADED_WORK else 1
        edges = [points * piece // pieces for piece in range(pieces + 1)]
        run = functools.partial(self.call, f"{kernel}_points")
        group = a.shape[1:-1].numel()
        in_threads([functools.partial(run, begin, end, group, *args, out) for begin, end in itertools.pairwise(edges)])
        return out


def in_threads(tasks: Sequence[Callable[[], None]]) -> None:
    """Run tasks that release the GIL, one on this thread and the rest beside it."""
    others = [_pool(os.getpid()).submit(task) for task in tasks[1:]]
    try:
        tasks[0]()
    finally:
        for other in others:
            other.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="contract-lab")


def _as_c_value(value: Any) -> Any:
    if isinstance(value, Tensor):
        return ctypes.c_void_p(value.data_ptr())
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_longlong(value)
