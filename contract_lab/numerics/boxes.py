"""A box of variables for each row of a batch."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from contract_lab.numerics.batched import largest


@dataclass(frozen=True)
class Bounds:
    """A flattened box for each lane: every field is [lanes, size]."""

    lower: Tensor
    upper: Tensor
    scale: Tensor
    centre: Tensor

    def __getitem__(self, lanes: Any) -> Bounds:
        return Bounds(self.lower[lanes], self.upper[lanes], self.scale[lanes], self.centre[lanes])

    @property
    def _fields(self) -> tuple[Tensor, ...]:
        return self.lower, self.upper, self.scale, self.centre

    def beside(self, other: Bounds) -> Bounds:
        """The box of this variable followed by another."""
        pairs = zip(self._fields, other._fields, strict=True)
        return Bounds(*(torch.cat(pair, 1) for pair in pairs))

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def size_at(self, x: Tensor) -> Tensor:
        """The length against which a step from `x` counts as large or small."""
        width = self.upper - self.lower
        return torch.where(width > 0, torch.minimum(width, torch.maximum(x.abs(), self.scale)), self.scale)


def free_entries(bounds: Bounds, x: Tensor, gradient: Tensor) -> Tensor:
    """The entries of x that no bound holds in place against this gradient."""
    return ~(((x <= bounds.lower) & (gradient <= 0)) | ((x >= bounds.upper) & (gradient >= 0)))


def bound_side(bounds: Bounds, x: Tensor) -> Tensor:
    """-1 on the lower bound, 1 on the upper one, and 0 inside or where the two are one."""
    return (x >= bounds.upper).to(x) - (x <= bounds.lower).to(x)


def distance(bounds: Bounds, x: Tensor, others: Tensor) -> Tensor:
    """[rows, places] the distance in sizes from x [rows, size] to others [rows, places, size]."""
    return largest((others - x[:, None]) / bounds.size_at(x)[:, None])


def remoteness(bounds: Bounds, x: Tensor) -> Tensor:
    """[rows] how many scales x lies from the centre towards an open side."""
    open_side = torch.where(x > bounds.centre, bounds.upper, bounds.lower).isinf()
    return largest((x - bounds.centre) / bounds.scale * open_side)


def typical_point(bounds: Bounds, shift: float = 0.37) -> Tensor:
    """[lanes, size] points inside the boxes, off their centres and diagonals, where models are often degenerate."""
    start, wobble = bounds.clamp(bounds.centre), shift + _wobble(bounds.lower.shape[1]).to(bounds.lower)
    up, down = bounds.upper - start, start - bounds.lower
    return start + wobble * torch.where(up >= down, torch.minimum(up, bounds.scale), -torch.minimum(down, bounds.scale))


@functools.lru_cache(maxsize=4)
def _wobble(size: int) -> Tensor:
    return 0.2 * torch.arange(size, dtype=torch.float64, device="cpu").sin() ** 2
