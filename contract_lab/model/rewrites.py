"""Give ordinary torch code, which vmap and a tracer cannot follow, an equal form that they can."""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

_FROM_LISTS = {"tensor": 0, "as_tensor": 0, "asarray": 0, "new_tensor": 1}  # and where the list is
_FILLED = {"full": 1, "full_like": 1, "new_full": 2}  # and where the value is


class Mapped(enum.IntEnum):
    """The least help with which vmap can run a function. Each kind of help costs time."""

    BY_LOOP = 0  # none is enough
    DIRECTLY = 1
    REWRITTEN = 2
    WRITABLE = 3


class Rewrites(TorchFunctionMode):
    """Keeps as tensors what torch would read as Python numbers: t[x.long()], torch.tensor([c, 1.0]) and the like."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__getitem__":
            return _get(*args)
        if name == "__setitem__":
            return _set(*args)
        if name in _FROM_LISTS and len(args) > _FROM_LISTS[name] and _lists_tensors(args[_FROM_LISTS[name]]):
            stacked = _stacked(args[_FROM_LISTS[name]])
            return stacked.to(kwargs.get("dtype") or (args[0] if name == "new_tensor" else stacked).dtype)
        if name in _FILLED and len(args) == _FILLED[name] + 1 and isinstance(args[-1], Tensor):
            blank = func(*args[:-1], 0.0 if args[-1].is_floating_point() else 0, **kwargs)
            return blank + args[-1].to(blank.dtype)
        if name == "one_hot" and (classes := args[1] if len(args) > 1 else kwargs.get("num_classes", -1)) > 0:
            return (args[0][..., None] == torch.arange(classes, device=args[0].device)).long()
        return func(*args, **kwargs)


class Writable(TorchFunctionMode):
    """Inside vmap, gives each new tensor the batch's dimension, so that batched values can be written into it."""

    def __init__(self, batched: Tensor) -> None:
        super().__init__()
        self.zero, self.level = batched.new_zeros(()), _functorch.maybe_get_level(batched)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not isinstance(result, Tensor) or self.level in (levels := _unwrapped(result)[1]):
            return result
        is_view = any(isinstance(arg, Tensor) and _memory(arg) == _memory(result) for arg in args)
        return result + self.zero.to(result.dtype) if (levels or result.is_floating_point()) and not is_view else result


def rewrites_for(mapped: Mapped) -> contextlib.AbstractContextManager[Any]:
    """A function that needs them under vmap gets them at a single point too, so that it has one meaning."""
    return Rewrites() if mapped > Mapped.DIRECTLY else contextlib.nullcontext()


def rewritten(function: Callable[..., Any], mapped: Mapped) -> Callable[..., Any]:
    """`function`, fit for vmap over all its arguments."""

    def wrapped(*rows: Tensor) -> Any:
        if mapped == Mapped.REWRITTEN:
            with Rewrites():
                return function(*rows)
        with Writable(rows[0]), Rewrites():
            return function(*rows)

    return function if mapped == Mapped.DIRECTLY else wrapped


def _unwrapped(tensor: Tensor) -> tuple[Tensor, list[int]]:
    """The plain tensor, and the levels of the vmaps that batch it."""
    levels = []
    while _functorch.is_batchedtensor(tensor):
        levels.append(_functorch.maybe_get_level(tensor))
        tensor = _functorch.get_unwrapped(tensor)
    return tensor, levels


def _memory(tensor: Tensor) -> int:
    return _unwrapped(tensor)[0].untyped_storage().data_ptr()


def _lists_tensors(data: Any) -> bool:
    return isinstance(data, list | tuple) and any(isinstance(entry, Tensor) or _lists_tensors(entry) for entry in data)


def _stacked(data: Any) -> Tensor:
    if isinstance(data, Tensor):
        return data.reshape(())  # torch takes one number from each
    return torch.stack([_stacked(entry) for entry in data]) if isinstance(data, list | tuple) else torch.tensor(data)


def _is_position(part: Any) -> bool:
    return isinstance(part, Tensor) and part.ndim == 0 and part.dtype in (torch.int64, torch.int32)


def _parts(index: Any) -> list[Any]:
    """An index for each dimension, with lists of single positions stacked."""
    parts = index if isinstance(index, tuple) else (index,)
    if isinstance(index, list) and _lists_tensors(index):  # torch reads such a list as a tuple
        parts = tuple(index)
    return [_stacked(part) if _lists_tensors(part) else part for part in parts]


def _dimensions_taken(part: Any) -> int:
    if part is None or part is ... or isinstance(part, bool):
        return 0
    return part.ndim if isinstance(part, Tensor) and part.dtype == torch.bool else 1


def _select_positions(tensor: Tensor, parts: Sequence[Any]) -> tuple[Tensor, tuple[Any, ...]]:
    """The tensor indexed by the 0-d tensors among `parts`, and the index that is left to apply."""
    skipped = tensor.ndim - sum(map(_dimensions_taken, parts))
    left, dim = [], 0
    for part in parts:
        if _is_position(part):
            tensor = tensor[(*[slice(None)] * dim, part[None])].squeeze(dim)
        else:
            left.append(part)
            dim += skipped if part is ... else _dimensions_taken(part)
    return tensor, tuple(left)


def _get(tensor: Tensor, index: Any) -> Tensor:
    parts = _parts(index)
    if not any(map(_is_position, parts)):
        return tensor[tuple(parts) if isinstance(index, tuple) else index]
    selected, left = _select_positions(tensor, parts)
    return selected[left] if left else selected


def _set(tensor: Tensor, index: Any, value: Any) -> None:
    parts = _parts(index)
    is_one_number = not isinstance(value, Tensor) or value.ndim == 0
    if any(map(_is_position, parts)):
        serials = torch.arange(tensor.numel(), device=tensor.device).reshape(tensor.shape)
        targets = _get(serials, index)
        values = torch.as_tensor(value).to(tensor).expand(targets.shape).reshape(-1)
        tensor.copy_(tensor.reshape(-1).scatter(0, targets.reshape(-1), values).reshape(tensor.shape))
    elif isinstance(index, Tensor) and index.dtype == torch.bool and is_one_number:
        mask = index.reshape((*index.shape, *[1] * (tensor.ndim - index.ndim)))
        tensor.copy_(torch.where(mask, torch.as_tensor(value).to(tensor), tensor))
    else:
        tensor[tuple(parts) if isinstance(index, tuple) else index] = value
