"""A compiled plan, and the memory in which it runs."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from contract_lab.kernels.build import load_library
from contract_lab.kernels.fused.layout import Layout, Port
from contract_lab.kernels.fused.plan import Sweep, TorchCall
from contract_lab.kernels.tape import Number, Window, leaves, substituted
from contract_lab.numerics.cg import Operator, Solved


class _Context(ctypes.Structure):
    """As in loops.h."""

    _fields_ = (*((name, ctypes.c_void_p) for name in ("b", "s", "k", "parallel")), ("threads", ctypes.c_longlong))


class Executable:
    def __init__(self, layout: Layout, given: Mapping[int, Tensor]) -> None:
        """`given` has the contents of the tape's constant storages."""
        self.layout, self.code, self.library = layout, layout.code, load_library(layout.code.text)
        self.fixed = {
            index: given[buffer.constant].double() if buffer.in_doubles else given[buffer.constant]
            for index, buffer in layout.inner.items()
            if buffer.constant is not None
        }
        self.sizes = (ctypes.c_longlong * len(self.code.sizes))(*self.code.sizes)
        self.constants = (ctypes.c_double * len(self.code.constants))(*self.code.constants)
        self.spare: list[_Workspace] = []  # kept, because touching fresh memory costs more than a pass over it

    def __call__(self, point: Sequence[Tensor]) -> tuple[list[Tensor], list[Operator]]:
        lease = _Lease(self)
        outputs = lease.workspace.run(0, point)
        return outputs, [_FusedOperator(lease, phase) for phase in range(1, len(self.layout.phases))]


class _Workspace:
    """The buffers of one call, which its linear maps go on reading."""

    def __init__(self, executable: Executable) -> None:
        self.code, self.library, self.slots = executable.code, executable.library, executable.code.slots
        self.phases, self.numbers = executable.layout.phases, executable.layout.numbers
        self.pointers = (ctypes.c_void_p * len(self.slots))()
        tables = (
            ctypes.addressof(self.pointers),
            ctypes.addressof(executable.sizes),
            ctypes.addressof(executable.constants),
        )
        self.context = _Context(*tables, _openmp_entry(), 1)
        self.tensors: dict[int, Tensor] = {}
        for index, tensor in executable.fixed.items():
            self.bind(index, tensor)
        for index, buffer in executable.layout.inner.items():
            if isinstance(buffer.task, Sweep):
                self.bind(index, _empty(buffer.size))
        self.own = dict(self.tensors)
        self.scratch: dict[int, tuple[Tensor, Tensor]] = {}  # for CG, by size

    def bind(self, buffer: int, tensor: Tensor) -> None:
        self.tensors[buffer], self.pointers[self.slots[buffer]] = tensor, tensor.data_ptr()

    def run(self, phase: int, inputs: Sequence[Tensor]) -> list[Tensor]:
        ports = self.phases[phase]
        for port, tensor in zip(ports.inputs, inputs, strict=True):
            self.bind(port.buffer, _as_doubles(tensor, port))
        outputs = [_empty(port.shape) for port in ports.outputs]
        for port, tensor in zip(ports.outputs, outputs, strict=True):
            self.bind(port.buffer, tensor)
        self.context.threads = torch.get_num_threads()
        for stage in self.code.stages.get(phase, ()):
            if isinstance(stage, str):
                getattr(self.library, stage)(ctypes.byref(self.context))
            else:
                self._call_torch(stage)
        return [
            x if port.dtype == x.dtype else x.to(port.dtype) for port, x in zip(ports.outputs, outputs, strict=True)
        ]

    def _call_torch(self, call: TorchCall) -> None:
        step, flat = call.step, {}
        for storage, dtype in call.dtypes.items():
            tensor, written = self.tensors[call.reads[storage]], storage in call.writes
            flat[storage] = tensor.to(dtype, copy=written) if written or dtype != tensor.dtype else tensor

        def operand(value: Window | Number) -> Any:
            return value.on(flat[value.storage]) if isinstance(value, Window) else self.numbers[value.position]

        returned = step.operator(*substituted(step.args, operand), **dict(substituted(step.options, operand)))
        tensors = [tensor for tensor in leaves([returned]) if tensor is not None]
        for window, tensor in zip(step.results, tensors, strict=True):
            if call.writes[window.storage] in self.slots:
                self.bind(call.writes[window.storage], _storage_of(tensor, window))


class _Lease:
    """Holds a workspace for as long as a linear map may need it."""

    def __init__(self, executable: Executable) -> None:
        self.executable = executable
        self.workspace = executable.spare.pop() if executable.spare else _Workspace(executable)

    def __del__(self) -> None:
        self.workspace.tensors = dict(self.workspace.own)
        self.executable.spare.append(self.workspace)


class _FusedOperator(Operator):
    def __init__(self, lease: _Lease, phase: int) -> None:
        self.lease, self.phase = lease, phase

    def __call__(self, vector: Tensor) -> Tensor:
        return self.lease.workspace.run(self.phase, [vector])[0]

    def solve(self, rhs: Tensor, steps: int, relative: float, preconditioner: Tensor | None = None) -> Solved:
        """In C++ throughout, unless the product calls torch."""
        space = self.lease.workspace
        (into,), (out,), curvature = space.phases[self.phase]
        stage, *others = space.code.stages[self.phase]
        if others or curvature is None or not isinstance(stage, str):
            return super().solve(rhs, steps, relative, preconditioner)
        rhs, size = _as_doubles(rhs, into), rhs.numel()
        scaling = None if preconditioner is None else _as_doubles(preconditioner.expand(into.shape), into)
        if size not in space.scratch:
            space.scratch[size] = _empty(size), _empty(size)
        x, direction, (residual, product) = _empty(into.shape), _empty(into.shape), space.scratch[size]
        space.bind(into.buffer, direction)
        space.bind(out.buffer, product)
        vectors = [None if v is None else v.data_ptr() for v in (x, residual, direction, product, rhs, scaling)]
        report = (ctypes.c_double * 3)()
        space.context.threads = torch.get_num_threads()
        space.library.solve(
            ctypes.byref(space.context),
            getattr(space.library, stage),
            ctypes.c_void_p(space.tensors[curvature].data_ptr()),
            (ctypes.c_void_p * len(vectors))(*vectors),
            *(ctypes.c_longlong(size), ctypes.c_longlong(steps), ctypes.c_double(relative), report),
        )
        return Solved(x, report[0], bool(report[1]), direction, int(report[2]))


def _empty(shape: int | tuple[int, ...]) -> Tensor:
    return torch.empty(shape, dtype=torch.float64, device="cpu")


def _as_doubles(tensor: Tensor, port: Port) -> Tensor:
    """The loops trust their sizes, so this is what keeps them inside their buffers."""
    if tensor.shape != port.shape or tensor.dtype != port.dtype or not tensor.is_cpu:
        given = f"{tuple(tensor.shape)} of {tensor.dtype} on {tensor.device}"
        raise ValueError(f"a fused function was made for {port.shape} of {port.dtype}, and got {given}")
    return (tensor.detach() if tensor.requires_grad else tensor).double().contiguous()


def _storage_of(tensor: Tensor, window: Window) -> Tensor:
    """The doubles under a result of torch's, laid out as they were on the tape."""
    if tensor.shape != window.shape:
        raise ValueError(f"a step gave the shape {tuple(tensor.shape)}, where its tape has {window.shape}")
    if tensor.stride() != window.strides:
        tensor = torch.empty_strided(window.shape, window.strides, dtype=tensor.dtype).copy_(tensor)
    return tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0).double()


@functools.cache
def _openmp_entry() -> int | None:
    """Torch's own threads: a second pool would fight them for the cores."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None
