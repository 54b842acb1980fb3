"""Newton's method for many small games at once: each entry's slope is zero, or it points out of the box.

That says x = P(x + slope / k) for any k > 0, where P projects on the box. With P's corners rounded by a width, the
solution is a smooth function of any parameter, and is off by about that width where an entry just meets its bound.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.numerics.batched import choose, finite, largest, solve, take, times, where_true
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.tolerances import TINY

NO_BOUND = 1e100  # stands for an open side, so that the rounding of its corner is 0 and not NaN
MOST_SIZES = 2.0  # sizes, in one step
LEAST_STEP_SHARE = 0.02  # of Newton's step, which is taken even if it does not help
IDLE_ROW = 1e-10  # of the stiffest row: one that is softer decides nothing, and its slope is rounding
OPEN_DIRECTION = 1e-13  # singular value, relative to the largest, along which a solution is not unique

Field = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # positions [k] and x [k, D] -> slopes and their Jacobians


class Linearised(NamedTuple):
    """The equations at k points, in sizes."""

    size: Tensor  # [k, D]
    stiffness: Tensor  # [k, D] the k above, in the slope's units for each unit of x
    residual: Tensor  # [k, D]
    matrix: Tensor  # [k, D, D]

    def step(self, unique: bool) -> Tensor:
        """Unless the solution is known to be `unique`, this is the shortest step that serves."""
        matrix, residual = finite(self.matrix), finite(self.residual)
        if unique:
            step = solve(matrix, residual[..., None])[..., 0]
        else:
            step = times(torch.linalg.pinv(matrix, rtol=OPEN_DIRECTION), residual)
        return torch.where(step.isfinite().all(1, keepdim=True), -step, -residual) + 0 * self.residual


def projected(box: Bounds, x: Tensor, width: Tensor) -> Tensor:
    """x in the box, with each corner rounded by a hyperbola. Autograd may follow it if the width is positive."""
    lower, upper = box.lower.clamp_min(-NO_BOUND), box.upper.clamp_max(NO_BOUND)

    def rounding(inside: Tensor) -> Tensor:
        return width**2 / (2 * ((inside**2 + width**2).sqrt() + torch.where(inside < 0, -inside, inside)) + TINY)

    clamped = torch.where(x < lower, lower, torch.where(x > upper, upper, x))
    return clamped + rounding(x - lower) - rounding(upper - x)


def linearised(box: Bounds, x: Tensor, slope: Tensor, jacobian: Tensor, width: float) -> Linearised:
    """Where a utility curves upwards its curvature is turned over, so that the step still climbs."""
    size, jacobian = box.size_at(x), jacobian - 2 * torch.diag_embed(jacobian.diagonal(dim1=1, dim2=2).clamp_min(0))
    rows = largest(jacobian * size[:, None]) * size
    stiffness = (rows + IDLE_ROW * (largest(rows)[:, None] + (slope * size).abs()) + TINY) / size**2
    aim, corner = x + slope / stiffness, width * size

    def beyond(bound: Tensor) -> Tensor:
        """From -1 well inside the bound, to 1 well outside it."""
        gap = (bound - aim).clamp(-NO_BOUND, NO_BOUND)
        return gap / ((gap**2 + corner**2).sqrt() + TINY)

    follows = (beyond(box.upper) - beyond(box.lower)) / 2  # the slope of P
    scaled = jacobian * size[:, None] / (stiffness * size)[..., None]
    matrix = torch.diag_embed(1 - follows) - follows[..., None] * scaled
    return Linearised(size, stiffness, (x - projected(box, aim, corner)) / size, matrix)


class _Iterates(NamedTuple):
    place: Tensor  # position among all the problems
    x: Tensor  # the last point that was accepted
    stiffness: Tensor  # there; a trial's residual is measured by the same
    miss: Tensor
    step: Tensor
    share: Tensor  # of the step, to try next


def solve_complementarity(
    field: Field, box: Bounds, start: Tensor, width: float, steps: int, tolerance: float, unique: bool = True
) -> tuple[Tensor, Tensor]:
    """From each start [k, D] in one box [1, D]: where the steps end, and whether the last was under `tolerance`."""
    ends, solved = start.clone(), torch.zeros_like(start[:, 0], dtype=torch.bool)
    ones = torch.ones_like(start[:, 0])
    live = _Iterates(
        torch.arange(len(start), device=start.device), start, 1 + 0 * start, ones * torch.inf, 0 * start, ones
    )
    for _ in in_time(range(steps)):
        x = box.clamp(live.x + live.share[:, None] * live.step)
        slope, jacobian = field(live.place, x)
        at = linearised(box, x, slope, jacobian, width)
        missed = ((x - projected(box, x + slope / live.stiffness, width * at.size)) / box.size_at(live.x)).norm(dim=1)
        step = at.step(unique)
        length = torch.maximum(largest(step), largest(at.residual))
        step = step * at.size * (MOST_SIZES / length).clamp_max(1)[:, None]
        accepted = length.isfinite() & ((missed < live.miss + tolerance) | (live.share < LEAST_STEP_SHARE))
        moved = _Iterates(live.place, x, at.stiffness, at.residual.norm(dim=1), step, torch.ones_like(length))
        live, arrived = choose(accepted, moved, live._replace(share=live.share / 4)), accepted & (length < tolerance)
        ends[live.place], solved[live.place] = torch.where(arrived[:, None], box.clamp(x + step), live.x), arrived
        live = take(live, where_true(~arrived & live.miss.isfinite()))
        if not len(live.place):
            break
    return ends, solved
