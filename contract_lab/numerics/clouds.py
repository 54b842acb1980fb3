"""Points that cover a box, bounded or not."""

from __future__ import annotations

import functools
import itertools

import torch
from torch import Tensor

from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.points import sobol_points

GRID_DIMENSIONS = 3
WINDOW = 8.0  # scales on each side of the centre that an even cover of an open box takes in


def evenly(bounds: Bounds, unit: Tensor) -> Tensor:
    """[lanes, points, size]: the unit cube stretched over each box, or over a window of an open one."""
    centre = bounds.clamp(bounds.centre)
    lower = torch.where(bounds.lower.isfinite(), bounds.lower, centre - WINDOW * bounds.scale)
    upper = torch.where(bounds.upper.isfinite(), bounds.upper, centre + WINDOW * bounds.scale)
    return _inside(bounds, torch.lerp(lower[:, None], upper[:, None], unit))


def by_magnitude(bounds: Bounds, unit: Tensor, reach: float) -> Tensor:
    """The same, even in the logarithm of the distance from the centre, out to `reach` scales on an open side."""
    centre = bounds.clamp(bounds.centre)
    core = torch.minimum(bounds.scale, bounds.upper - bounds.lower).clamp_min(1e-300) / 8
    lower = torch.where(bounds.lower.isfinite(), bounds.lower - centre, -reach * bounds.scale)
    upper = torch.where(bounds.upper.isfinite(), bounds.upper - centre, reach * bounds.scale)
    stretched = torch.lerp(torch.asinh(lower / core)[:, None], torch.asinh(upper / core)[:, None], unit)
    growth = stretched.exp()
    points = centre[:, None] + core[:, None] * (growth - 1 / growth) / 2
    points = torch.where((unit <= 0) & bounds.lower.isfinite()[:, None], bounds.lower[:, None], points)
    return _inside(bounds, torch.where((unit >= 1) & bounds.upper.isfinite()[:, None], bounds.upper[:, None], points))


def _inside(bounds: Bounds, points: Tensor) -> Tensor:
    return points.clamp(bounds.lower[:, None], bounds.upper[:, None])


def with_faces(unit: Tensor, share: float) -> Tensor:
    """Unit points of which `share` in each coordinate lie on each face, where optima so often are."""
    return ((unit - share) / (1 - 2 * share)).clamp(0, 1)


@functools.lru_cache(maxsize=32)
def mesh(count: int, size: int) -> tuple[Tensor, Tensor]:
    """About `count` unit points and the neighbours of each. A grid in low dimension, and fewer Sobol points above."""
    with torch.device("cpu"):
        if size > GRID_DIMENSIONS:
            unit = with_faces(sobol_points(min(count, 2048), size, 0), 0.05)
            return unit, torch.cdist(unit, unit).topk(min(9, len(unit)), largest=False).indices[:, 1:]
        side = max(3, round(count ** (1 / size)))
        cells = torch.cartesian_prod(*[torch.arange(side)] * size).reshape(-1, size)
        shifts = torch.tensor([shift for shift in itertools.product((-1, 0, 1), repeat=size) if any(shift)])
        strides = side ** torch.arange(size).flip(0)
        return cells.double() / (side - 1), ((cells[:, None] + shifts).clamp(0, side - 1) * strides).sum(2)
