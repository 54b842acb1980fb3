"""Places from which to climb many small functions at once: cover each box, take the local maxima, and merge twins."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.numerics import clouds
from contract_lab.numerics.batched import where_true
from contract_lab.numerics.boxes import Bounds, distance

TWIN_PEAKS = 1e-5  # relative distance below which two peaks are one
BESIDE_END = 1e-6  # sizes inside the end of a line at which a scan looks for a jump


class Cover(NamedTuple):
    points: Tensor  # [boxes, points, size]; on a line they rise
    neighbours: Tensor  # [points, k] positions of each point's neighbours; empty on a line


def cover(box: Bounds, count: int, reach: float) -> Cover:
    """About `count` points in each box: half evenly, and half by magnitude, out to `reach` scales on an open side."""
    size, device = box.lower.shape[1], box.lower.device
    unit, neighbours = (x.to(device) for x in clouds.mesh(count // 2, size))
    points = torch.cat([clouds.evenly(box, unit), clouds.by_magnitude(box, unit, reach)], 1)
    if size > 1:
        return Cover(points, torch.cat([neighbours, neighbours + len(unit)]))
    ends = torch.stack([box.lower, box.upper], 1).clamp(points.amin(1, True), points.amax(1, True))
    beside = ends + BESIDE_END * box.size_at(box.centre)[:, None] * ends.new_tensor([[1], [-1]])
    return Cover(torch.cat([points, beside], 1).sort(1).values, neighbours[:0])  # the two halves make one finer grid


def highest_maxima(values: Tensor, neighbours: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Positions [rows, count] of the best local maxima among `values` on a cover, and which places hold one."""
    values = values.nan_to_num(-torch.inf, torch.inf, -torch.inf)
    if len(neighbours):
        around = functools.reduce(torch.maximum, (values[:, neighbour] for neighbour in neighbours.T), values)
    else:
        around = torch.max_pool1d(values, 3, stride=1, padding=1)
    best, index = torch.where(values >= around, values, -torch.inf).topk(min(count, values.shape[1]))
    return index, best > -torch.inf


def distinct_peaks(box: Bounds, x: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
    """Peaks [rows, places, size] and their heights, best first. A repeated one gets -inf, as an empty place has."""
    x, height = _best_first(x, height)
    used = max(1, int((height > -torch.inf).sum(1).max()))
    for k in range(used - 1):
        twin = distance(box, x[:, k], x[:, k + 1 : used]) < TWIN_PEAKS
        height[:, k + 1 : used].masked_fill_(twin & (height[:, k, None] > -torch.inf), -torch.inf)
    if used > 2:  # Only then can a repeated peak leave a gap.
        x[:, :used], height[:, :used] = _best_first(x[:, :used], height[:, :used])
    return x, height


def _best_first(x: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
    """Sorted copies. Most rows of a scan are in order already, and sorting is slow."""
    x, height, row = x.clone(), height.clone(), where_true((height[:, 1:] > height[:, :-1]).any(1))
    height[row], order = height[row].sort(dim=1, descending=True, stable=True)
    x[row] = x[row].gather(1, order[..., None].expand(-1, -1, x.shape[2]))
    return x, height
