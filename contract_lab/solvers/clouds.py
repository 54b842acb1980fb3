"""Points that cover a box, bounded or not, for the global searches."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from contract_lab.core.batch import Bounds
from contract_lab.core.rules import sobol_points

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
    """Unit points [count, size] and the nearest neighbours of each, [count, k]. A grid in one dimension."""
    if size == 1:
        index = torch.arange(count, device="cpu")
        neighbours = torch.stack([index - 1, index + 1], 1).clamp(0, count - 1)
        return torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")[:, None], neighbours
    from scipy.spatial import KDTree

    unit = with_faces(sobol_points(count, size, 0), 0.5 / count ** (1 / size) / 2)
    return unit, torch.from_numpy(KDTree(unit.numpy()).query(unit.numpy(), k=min(2 * size + 5, count))[1][:, 1:])
