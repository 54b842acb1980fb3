"""How a computation depends on the contract, read from the operations that it runs and not from sampled values.

Each entry of each tensor carries a label: 0 if it does not depend on the contract, j + 1 if it depends on entry j
alone, and SEVERAL for a sum of such terms. An operation that is not known here counts as entangling.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class Dependence(IntEnum):
    AFFINE = 0
    SEPARABLE = 1  # a sum of functions of one entry each
    ENTANGLED = 2


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


SEVERAL = -1
_MOVES = _names(
    "view _unsafe_view reshape _reshape_alias alias detach clone expand squeeze unsqueeze permute transpose t select "
    "slice split split_with_sizes unbind cat stack index index_select gather take flip roll repeat diagonal diag_embed"
)
_SHAPE_ONLY = _names("zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full")
_ADDS, _TOTALS = _names("add sub rsub neg"), _names("sum mean")
_MIXES = _names("dot mv mm bmm cumsum")  # linear in each factor


def dependence_on(t: Tensor, function: Callable[[Tensor], Any], worst: Dependence = Dependence.ENTANGLED) -> Dependence:
    """Of everything that `function` works out from t [..., m], which is known to be no worse than `worst`."""
    t = t.detach().clone()
    follower = _Follower(t, worst)
    with follower:
        function(t)
    return min(follower.found, worst)


class _Follower(TorchDispatchMode):
    def __init__(self, t: Tensor, worst: Dependence) -> None:
        super().__init__()
        self.found, self.worst = Dependence.AFFINE, worst
        entries = torch.arange(1, t.shape[-1] + 1, dtype=torch.int32, device=t.device)
        self.labels = {id(t): (t, entries.expand(t.shape).contiguous())}  # holding a tensor keeps its id its own
        self.viewed: dict[int, Tensor] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default wrapper imports torch._dynamo, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if self.found >= self.worst:
            return result
        name = func.overloadpacket.__name__
        if func.is_view:
            self.viewed |= {id(x): x for x in _tensors([args[0], result])}
        followed = any(id(x) in self.labels for x in _tensors([*args, *(kwargs or {}).values()]))
        writes_shared = func._schema.is_mutable and (id(args[0]) in self.viewed or "out" in (kwargs or {}))
        if followed and name not in _SHAPE_ONLY:
            labels = None if writes_shared else self._follow(func, name.rstrip("_"), args, kwargs or {}, result)
            if labels is None:
                self.found = Dependence.ENTANGLED
            else:
                self.labels |= {id(x): (x, y) for x, y in zip(_tensors([result]), _tensors([labels]), strict=True)}
        return result

    def _label(self, x: Tensor) -> Tensor:
        return self.labels[id(x)][1] if id(x) in self.labels else torch.zeros_like(x, dtype=torch.int32)

    def _follow(self, func: Any, name: str, args: Any, kwargs: Any, result: Any) -> Any:
        """The labels of the result, or None if it is no longer a sum of functions of one entry each."""
        moving = [x for x in _tensors([*args, *kwargs.values()]) if id(x) in self.labels]
        if name in _MOVES and not any(id(x) in self.labels for x in _tensors(args[1:])):
            return func(_each(lambda x: self._label(x).contiguous(), args[0]), *args[1:], **kwargs)
        if name in _TOTALS:
            return _summed(self._label(args[0]), (args[1] if len(args) > 1 else None) or ()).reshape(result.shape)
        if name in _MIXES and len(moving) == 1:
            return torch.full_like(result, SEVERAL, dtype=torch.int32)
        if torch.Tag.pointwise not in func.tags and name not in ("_to_copy", "log_sigmoid_forward"):
            return None
        labels = _merged([self._label(x) for x in moving])
        if name == "mul" and len(moving) == 1:
            return labels * (args[1 if moving[0] is args[0] else 0] != 0)
        if not self._is_linear(name, args, kwargs, result):
            self.found = Dependence.SEPARABLE
            if (labels == SEVERAL).any():
                return None
        return _each(lambda x: labels.expand(x.shape) if x.numel() else x.int(), result)

    def _is_linear(self, name: str, args: Any, kwargs: Any, result: Any) -> bool:
        if name == "div":
            return id(args[1]) not in self.labels and not kwargs.get("rounding_mode")
        if name == "where":
            return id(args[0]) not in self.labels
        return name in _ADDS or (name == "_to_copy" and result.dtype == torch.float64)


def _tensors(values: Iterable[Any]) -> list[Tensor]:
    """Those among the values, and in lists among them."""
    groups = (value if isinstance(value, list | tuple) else (value,) for value in values)
    return [x for group in groups for x in group if isinstance(x, Tensor)]


def _each(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    return [function(x) for x in value] if isinstance(value, list | tuple) else function(value)


def _merged(labels: list[Tensor]) -> Tensor:
    merged = labels[0]
    for other in labels[1:]:
        merged = torch.where(merged == 0, other, torch.where((other == 0) | (other == merged), merged, SEVERAL))
    return merged


def _summed(labels: Tensor, dims: Any) -> Tensor:
    if not labels.numel():
        return labels.sum(dims).int()
    highest = labels.amax(dims, keepdim=True)
    alike = ((labels == 0) | (labels == highest)).int().amin(dims, keepdim=True).bool()
    return torch.where(alike, highest, SEVERAL)
