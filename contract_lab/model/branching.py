"""Batch a function whose inputs Python reads, by running it once for each action and each path through its `if`s."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

from contract_lab.model.expectations import map_rows
from contract_lab.model.rewrites import Mapped


class _AsTheFirstRow(TorchFunctionMode):
    """Inside vmap, answers each `if` as the first row would, and keeps track of the rows that agree."""

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        self.agree = torch.ones(len(rows), dtype=torch.bool, device=rows.device)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") != "__bool__" or not _functorch.is_batchedtensor(args[0]):
            return func(*args, **(kwargs or {}))
        answers = _functorch.get_unwrapped(args[0])
        with torch._C._DisableFuncTorch():
            answers = answers.reshape(len(self.agree)) != 0
            self.agree &= answers == answers[0]
            return bool(answers[0])


def map_by_path(function: Callable[..., Tensor], mapped: Mapped, *tensors: Tensor) -> Tensor:
    """`function` over the leading dimension. Where Python reads a number and not only a condition, it is a loop."""
    mapped = mapped or Mapped.DIRECTLY
    left, places, results = torch.arange(len(tensors[0]), device=tensors[0].device), [], []
    try:
        while len(left):
            with _AsTheFirstRow(left) as path:
                found = map_rows(function, mapped, *(x[left] for x in tensors))
            own, left = left[path.agree], left[~path.agree]
            if len(left):  # A row on the wrong path may be NaN, which would reach its gradient, so they run again.
                with _AsTheFirstRow(own):
                    found = map_rows(function, mapped, *(x[own] for x in tensors))
            places.append(own)
            results.append(found)
    except RuntimeError:
        return map_rows(function, Mapped.BY_LOOP, *tensors)
    return torch.cat(results)[torch.cat(places).argsort()]


def map_by_action(function: Callable[[Tensor, Tensor], Tensor], a: Tensor, t: Tensor) -> Tensor:
    """`function(action, contracts)` once for each distinct row of `a`, with the rows of `t` that go with it."""
    distinct, which = a.unique(dim=0, return_inverse=True)
    places = [(which == position).nonzero()[:, 0] for position in range(len(distinct))]
    found = [function(action, t[own]) for action, own in zip(distinct, places, strict=True)]
    return torch.cat(found)[torch.cat(places).argsort()]
