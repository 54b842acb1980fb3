"""Keep a user's functions in float64."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from contract_lab.core.float64 import CASTS, NARROW
from contract_lab.core.modes import IN_FLOAT64, promoted

_NARROW_CLASSES = (torch.FloatTensor, torch.HalfTensor, "torch.FloatTensor", "torch.HalfTensor")


@contextlib.contextmanager
def model_context(device: torch.device) -> Iterator[None]:
    """A model's tensors are float64, new ones are on `device`, and distributions do not branch on their values."""
    with contextlib.nullcontext() if device == torch.get_default_device() else device, IN_FLOAT64:
        yield


class PrecisionWatch(TorchFunctionMode):
    """Finds what promotion does not make right. Use it inside `model_context`, while constants are being promoted."""

    def __init__(self) -> None:
        super().__init__()
        self.casts: list[tuple[torch.dtype, Tensor]] = []  # each that asks to round a variable, with its result
        self._copies: list[tuple[Tensor, int]] = []  # of constants, with their counts of writes

    @property
    def writes_constant(self) -> bool:
        """Whether something was written into a constant's promoted copy, where it is lost."""
        return any(copy._version > writes for copy, writes in self._copies)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if args and isinstance(args[0], Tensor):
            args = (self._followed(args[0]), *args[1:])
        result = func(*args, **kwargs)
        dtype = _narrow_asked(func, args, kwargs) if isinstance(result, Tensor) and result.requires_grad else None
        # Beside other threads the default dtype stays float32, and a cast to it means no more than double().
        if dtype is not None and (func in CASTS or "get_default_dtype" not in sys._getframe(1).f_code.co_names):
            self.casts.append((dtype, result))
        return result

    def _followed(self, tensor: Tensor) -> Tensor:
        copy = promoted(tensor)
        if copy is not tensor:
            self._copies.append((copy, copy._version))
        return copy


def _narrow_asked(func: Any, args: Any, kwargs: Any) -> torch.dtype | None:
    """The narrow dtype that a call names."""
    if func in CASTS:
        return {"float": torch.float32, "half": torch.float16}.get(func.__name__, torch.bfloat16)
    if func is Tensor.type and args[1:] and args[1] in _NARROW_CLASSES:
        return torch.float32
    return next((x for x in (*args, *kwargs.values()) if isinstance(x, torch.dtype) and x in NARROW), None)
