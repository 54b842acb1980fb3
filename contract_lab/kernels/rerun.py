"""Run a tape again in plain torch, under autograd and vmap, while the caller revises the result of any step."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.tape import Number, Step, Tape, Window, leaves, substituted

# (step, its arguments, its options, its first result) -> what takes the place of that result.
Revise = Callable[[Step, tuple[Any, ...], dict[str, Any], Tensor], Tensor]


class Rerun:
    """Each storage is a flat tensor that is replaced, and never changed, so nothing is written in place."""

    def __init__(self, tape: Tape, output: Window, device: torch.device) -> None:
        self.tape, self.output, self.device = tape, output, device
        self.steps = [tape.steps[position] for position in tape.needed([output])]
        self._places, self._origins = functools.cache(self._places_of), functools.cache(self._origins_after)

    def __call__(self, inputs: Mapping[Window, Tensor], revise: Revise) -> Tensor:
        memory = dict(self.tape.constants)

        def read(operand: Any) -> Any:
            if isinstance(operand, Number):
                return self.tape.numbers[operand.position]
            return memory[operand.storage][self._places(operand)]

        def write(window: Window, value: Tensor) -> None:
            old = memory.get(window.storage)
            old = torch.zeros(self.tape.sizes[window.storage], device=self.device) if old is None else old
            parts = old.to(window.dtype), value.to(window.dtype).expand(window.shape).flatten()
            memory[window.storage] = torch.cat(parts)[self._origins(window)]

        for window, value in inputs.items():
            write(window, value)
        for step in self.steps:
            args, options = substituted(step.args, read), dict(substituted(step.options, read))
            first, *others = (x for x in leaves([_out_of_place(step)(*args, **options)]) if x is not None)
            for window, value in zip(step.results, [revise(step, args, options, first), *others], strict=True):
                write(window, value)
        return read(self.output)

    def _places_of(self, window: Window) -> Tensor:
        return window.on(torch.arange(self.tape.sizes[window.storage], device=self.device))

    def _origins_after(self, window: Window) -> Tensor:
        """Where each entry of a storage comes from, among its old entries followed by those written to this window."""
        size = self.tape.sizes[window.storage]
        origins = torch.arange(size + window.size, device=self.device)
        return origins[:size].index_put((self._places(window).flatten(),), origins[size:])


def _out_of_place(step: Step) -> Any:
    if not step.operator._schema.is_mutable:
        return step.operator
    if not hasattr(torch.ops.aten, step.name):
        raise UntraceableError(f"torch's {step.name} works only in place")
    return getattr(torch.ops.aten, step.name)
