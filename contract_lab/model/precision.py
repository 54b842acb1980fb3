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
    """`found` names the first floating type below float64 that was used where it can lose digits."""

    def __init__(self) -> None:
        super().__init__()
        self.found: str | None = None
        self.whole: list[Tensor] = []  # such as (x > 0).float(), which is exact

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, before = getattr(func, "__name__", ""), self.found
        narrow = [x for x in args if isinstance(x, Tensor) and x.is_floating_point() and x.dtype != torch.float64]
        if narrow and name not in ("double", "to"):  # noted first, as the call may fail for it
            self.found = before or str(narrow[0].dtype).removeprefix("torch.")
        result = func(*args, **(kwargs or {}))
        if name in ("float", "to") and not args[0].is_floating_point():
            self.whole.append(result)
        elif isinstance(result, Tensor) and all(any(x is exact for exact in self.whole) for x in narrow):
            self.found = before if result.dtype == torch.float64 else self.found
        return result
