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
SOBOL_ENTRIES = 64  # beyond this Sobol points cover no better than random ones, and are slow to set up
SMALLEST_SHRINK = 1e-2  # share of its distance from the centre that a shrunk point keeps at least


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


def at_every_scale(bounds: Bounds, count: int, seed: int, reach: float) -> Tensor:
    """[lanes, count, size]: the centre, an even cover, points shrunk towards the centre, and a cover by magnitude.

    In many dimensions a sum of even entries hardly varies, so only the shrunk points find where that sum is small.
    """
    size, quarter, generator = bounds.lower.shape[1], count // 4, torch.Generator().manual_seed(seed)
    unit = torch.rand(count, size + 1, generator=generator, dtype=torch.float64)
    if size <= SOBOL_ENTRIES:
        unit = sobol_points(count, size + 1, seed)
    unit, shares = with_faces(unit[:, 1:], 0.04), SMALLEST_SHRINK ** unit[:quarter, :1]
    points, centre = evenly(bounds, unit), bounds.clamp(bounds.centre)[:, None]
    shrunk = torch.lerp(centre, points[:, :quarter], shares)
    return torch.cat(
        [centre, points[:, 2 * quarter + 1 :], shrunk, by_magnitude(bounds, unit[quarter : 2 * quarter], reach)], 1
    )
