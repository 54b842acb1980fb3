"""The ATen operations that one call of torch stands for, however it was spelled.

Those operations run below autograd and vmap, where a tensor has neither its derivatives nor its batch. So a call is
tried once on plain stand-ins, and the operations that it made are then given the real arguments.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

KEPT_CALLS = 4096  # distinct ones, of which a model makes some tens


@dataclass(frozen=True)
class _Blank:
    """All that matters about a tensor argument."""

    shape: torch.Size
    dtype: torch.dtype


@dataclass(frozen=True)
class _Slot:
    """One of a call's tensors, which are numbered from its arguments on through each operation's results."""

    position: int


class Operation(NamedTuple):
    name: str  # the same for an operation and its in-place form
    operator: Any
    args: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]


class Call:
    """Make one under `DisableTorchFunction`, so that no mode takes the stand-ins for a part of the model."""

    def __init__(self, function: Any, args: Any, options: dict[str, Any]) -> None:
        self.tensors: list[Tensor] = []
        signature = _replaced((args, tuple(options.items())), Tensor, self._blank)
        self.size = max((tensor.numel() for tensor in self.tensors), default=0)
        self._key = function, signature

    def _blank(self, tensor: Tensor) -> _Blank:
        self.tensors.append(tensor)
        return _Blank(tensor.shape, torch.float64 if tensor.is_floating_point() else tensor.dtype)

    def operations(self) -> tuple[Operation, ...]:
        """None if the call has no real tensor, or has an argument such as an array that cannot be a key."""
        try:
            return _operations(*self._key) if any(tensor.is_floating_point() for tensor in self.tensors) else ()
        except TypeError:
            return ()

    def replay(self, operations: tuple[Operation, ...]) -> Iterator[tuple[str, tuple[Any, ...], dict[str, Any]]]:
        """Each operation's name and real arguments. It is run only if the next is asked for."""
        writes = any(operation.operator._schema.is_mutable for operation in operations[:-1])
        tensors = [tensor.clone() for tensor in self.tensors] if writes else list(self.tensors)
        for count, (name, operator, *given) in enumerate(operations, 1):
            args, options = _replaced(given, _Slot, lambda slot: tensors[slot.position])
            yield name, args, dict(options)
            if count < len(operations):
                _replaced(operator(*args, **dict(options)), Tensor, tensors.append)


@functools.lru_cache(maxsize=KEPT_CALLS)
def _operations(function: Any, signature: Any) -> tuple[Operation, ...]:
    log = _Log()
    args, options = _replaced(signature, _Blank, log.stand_in)
    try:
        with log:
            result = function(*args, **dict(options))
    except (RuntimeError, ValueError, IndexError):  # ones are outside its domain, as for a factorisation
        return ()
    return tuple(log.operations) if isinstance(result, Tensor | tuple) else ()


class _Log(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.tensors: list[Tensor] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default wrapper imports torch._dynamo, which takes seconds

    def stand_in(self, blank: _Blank) -> Tensor:
        self.tensors.append(torch.ones(blank.shape, dtype=blank.dtype, device="cpu"))
        return self.tensors[-1]

    def _slot(self, tensor: Tensor) -> _Slot | Tensor:
        """A tensor that torch made from a number stays as it is."""
        return next((_Slot(i) for i, known in enumerate(self.tensors) if known is tensor), tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = _replaced((args, tuple(kwargs.items())), Tensor, self._slot)
        self.operations.append(Operation(func.overloadpacket.__name__.removesuffix("_"), func, *given))
        result = func(*args, **kwargs)
        _replaced(result, Tensor, self.tensors.append)
        return result


def _replaced(value: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_replaced(entry, kind, replace) for entry in value)
    return replace(value) if isinstance(value, kind) else value
