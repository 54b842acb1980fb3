"""Small operations on one long vector."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

KEPT_PROBE = 2**18  # entries of the longest probe that is kept for the next use
Map = Callable[[Tensor], Tensor]


def extremes(x: Tensor) -> tuple[float, float]:
    """The least and the greatest entry. Both are NaN if any entry is."""
    return float(x.amin()), float(x.amax())  # Together they take two thirds of the time of aminmax.


def peak(x: Tensor) -> float:
    """The largest magnitude, NaN if there is one, and 0 of nothing."""
    least, most = extremes(x) if x.numel() else (0.0, 0.0)
    return max(most, -least)


def dot(x: Tensor, y: Tensor) -> float:
    return float(torch.dot(x, y))


def probe(like: Tensor, index: int) -> Tensor:
    """A fixed vector of random signs. Its magnitudes lie around 1 and differ, so that no two entries cancel."""
    size = like.shape[0]
    return (_probe if size <= KEPT_PROBE else _probe.__wrapped__)(size, index).to(like)


@functools.lru_cache(maxsize=32)
def _probe(size: int, index: int) -> Tensor:
    unit = torch.rand(size, generator=torch.Generator().manual_seed(index), dtype=torch.float32, device="cpu")
    return unit.sub_(0.5).add_(unit.sign(), alpha=0.75)
