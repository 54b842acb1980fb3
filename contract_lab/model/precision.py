"""Keep a user's functions in float64."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from contract_lab.core.resources import TORCH_DEFAULTS


@contextlib.contextmanager
def model_context(device: torch.device) -> Iterator[None]:
    """Tensors that a model creates are float64 and on `device`, and distributions do not branch on their values."""
    with TORCH_DEFAULTS, contextlib.nullcontext() if device == torch.get_default_device() else device:
        yield


class PrecisionWatch(TorchFunctionMode):
    """`found` names the first floating type below float64 that was used."""

    found: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in args:
            if isinstance(value, Tensor) and value.dtype.is_floating_point and value.dtype != torch.float64:
                widened = getattr(func, "__name__", "") in ("double", "to")
                self.found = self.found or (None if widened else str(value.dtype).removeprefix("torch."))
        return func(*args, **(kwargs or {}))
