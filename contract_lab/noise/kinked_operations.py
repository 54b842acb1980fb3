"""The switches of each ATen operation that has a kink or a jump. To follow another, add a line here."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

STEPS = (-128, 128)  # whole numbers between which a rounded quantity's jumps are followed
MAX_ROUNDED = 2  # entries that are rounded at once; the panels of more would multiply beyond any rule
MAX_CONE = 2  # entries of a length whose apex is followed; among more, too little of the mass is near it


class UnfollowedError(Exception):
    """The operation has kinks or jumps, but too many of them, or none with a formula here."""


def _at_zero(x: Tensor, *_: Any) -> list[Tensor]:
    return [x + 0]  # a copy, since the operation may write into x


def _between(x: Tensor, y: Any, *_: Any) -> list[Tensor]:
    return [x - y]


def _at_limits(x: Tensor, *limits: Any) -> list[Tensor]:
    return [x - limit for limit in limits if limit is not None]


def _band(x: Tensor, width: Any = 0.5) -> list[Tensor]:
    return [x - width, x + width]


def _band_of_loss(x: Tensor, y: Tensor, reduction: int = 1, width: float = 1.0) -> list[Tensor]:
    return _band(x - y, width)


def _steps(x: Tensor, offset: float = 0.0) -> list[Tensor]:
    if x.numel() > MAX_ROUNDED:
        raise UnfollowedError
    return list(x.reshape(-1, 1) - (torch.arange(*STEPS) + offset))


def _quotient_steps(x: Tensor, y: Any) -> list[Tensor]:
    return _steps(x / y)


def _cast(x: Tensor, dtype: torch.dtype | None = None, **_: Any) -> list[Tensor]:
    return [] if dtype is None or dtype.is_floating_point or dtype == torch.bool else _steps(x)


def _norm(x: Tensor, order: float = 2, dim: Any = None, *_: Any, **__: Any) -> list[Tensor]:
    rows = _rows(x, dim)
    return _at_zero(x) if order % 2 or rows.shape[-1] <= MAX_CONE else []


def is_length(name: str, args: Any) -> bool:
    """Whether the operation gives a Euclidean length."""
    order = {**dict.fromkeys(NORMS, args[1:2]), "dist": args[2:3], "_cdist_forward": args[2:3], "hypot": ()}.get(name)
    return order in ((), (2,))


def _unfollowed(*_: Any, **__: Any) -> list[Tensor]:
    raise UnfollowedError


def _rows(x: Tensor, dim: Any) -> Tensor:
    """[rows, entries] along `dim`, which is one dimension, several, or all if there are none."""
    x = x.reshape(1) if not x.dim() else x
    dims = (dim,) if isinstance(dim, int) else tuple(dim or range(x.dim()))
    return x.movedim(dims, tuple(range(-len(dims), 0))).reshape(-1, math.prod(x.shape[i] for i in dims))


def _along(x: Tensor, dim: Any = None, *_: Any, **options: Any) -> Tensor:
    return _rows(x, options.get("dim", dim))


def _ranked_by_norm(x: Tensor, order: float = 2, dim: Any = None, *_: Any, **__: Any) -> Tensor:
    return _rows(x.abs(), dim) if abs(order) == math.inf else _rows(x, dim)[:, :1]


NORMS = ("linalg_vector_norm", "norm")
# Each takes the operator's own arguments.
SWITCHES: dict[str, Callable[..., list[Tensor]]] = {
    **dict.fromkeys(("relu", "abs", "sign", "sgn", "signbit", "heaviside", "angle"), _at_zero),
    **dict.fromkeys(("leaky_relu", "_prelu_kernel", "elu", "celu"), _at_zero),
    **dict.fromkeys(("maximum", "minimum", "fmax", "fmin", "gt", "ge", "lt", "le", "threshold"), _between),
    **dict.fromkeys(("clamp", "clamp_min", "clamp_max"), _at_limits),
    **dict.fromkeys(("softshrink", "hardshrink"), _band),
    **dict.fromkeys(("hardsigmoid", "hardswish"), lambda x: _band(x, 3.0)),
    **dict.fromkeys(("huber_loss", "smooth_l1_loss"), _band_of_loss),
    **dict.fromkeys(("floor", "ceil", "trunc", "frac"), _steps),
    **dict.fromkeys(("floor_divide", "remainder", "fmod"), _quotient_steps),
    **dict.fromkeys(("copysign", "hypot"), lambda x, y: [x + 0, y + torch.zeros(())]),
    "hardtanh": lambda x, lower=-1.0, upper=1.0: _at_limits(x, lower, upper),
    "round": lambda x, decimals=0: _steps(x * 10**decimals, 0.5),
    "div": lambda x, y, rounding_mode=None: _quotient_steps(x, y) if rounding_mode else [],
    "_to_copy": _cast,
    "copy": lambda x, source, *_: _cast(source, x.dtype),
    "logit": lambda x, eps=None: [] if eps is None else _at_limits(x, eps, 1 - eps),
    **dict.fromkeys(NORMS, _norm),
    "_cdist_forward": lambda x, y, order, mode: _norm(x[..., None, :] - y[..., None, :, :], order, -1),
    "dist": lambda x, y, order=2: _norm(x - y, order),
    "bucketize": lambda x, edges, **_: [x[..., None] - edges],
    "searchsorted": lambda edges, x, **_: [torch.as_tensor(x)[..., None] - edges[..., None, :]],
    **dict.fromkeys(("histc", "histogram", "mode", "_pdist_forward", "renorm"), _unfollowed),
    **dict.fromkeys(("max_pool2d_with_indices", "adaptive_max_pool2d", "scatter_reduce", "index_reduce"), _unfollowed),
    **dict.fromkeys(("multi_margin_loss", "multilabel_margin_loss_forward", "grid_sampler_2d"), _unfollowed),
}
# Each gives [rows, entries] that the operation puts in order. Every pair in a row is a switch.
RANKINGS: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(("max", "min", "amax", "amin", "aminmax", "argmax", "argmin"), _along),
    **dict.fromkeys(("median", "nanmedian", "cummax", "cummin"), _along),
    **dict.fromkeys(("topk", "kthvalue"), lambda x, count, dim=-1, *_: _rows(x, dim)),
    "sort": lambda x, dim=-1, *_, **__: _rows(x, dim),
    **dict.fromkeys(NORMS, _ranked_by_norm),
}
# Those that have kinks and no jumps.
CONTINUOUS = {"relu", "abs", "leaky_relu", "_prelu_kernel", "elu", "celu", "softshrink", "hardsigmoid", "hardswish"}
CONTINUOUS |= {"maximum", "minimum", "fmax", "fmin", "max", "min", "amax", "amin", "aminmax"}
CONTINUOUS |= {"clamp", "clamp_min", "clamp_max", "hardtanh", "huber_loss", "smooth_l1_loss"}
CONTINUOUS |= {*NORMS, "dist", "_cdist_forward", "hypot", "sqrt", "rsqrt", "pow", "logit"}
ROUNDINGS = {"floor", "ceil", "trunc", "round", "floor_divide"}  # whose results a cast leaves as they are
