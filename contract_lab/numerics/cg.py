"""Conjugate gradients for a batch of symmetric systems, each with its own stopping state."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class CgResult(NamedTuple):
    x: Tensor  # [lanes, size]
    residual: Tensor  # [lanes] norm, relative to the right-hand side
    indefinite: Tensor  # [lanes] a direction without positive curvature was met
    direction: Tensor  # [lanes, size] the last search direction


def dot(x: Tensor, y: Tensor) -> Tensor:
    """[lanes, 1]."""
    return torch.dot(x.reshape(-1), y.reshape(-1)).view(1, 1) if len(x) == 1 else (x * y).sum(1, keepdim=True)


def conjugate_gradient(
    operator: Callable[[Tensor], Tensor],
    rhs: Tensor,
    steps: int,
    *,
    relative: float | Tensor = 0.0,
    absolute: float = 0.0,
    stop_if_indefinite: bool = True,
) -> CgResult:
    """Solve operator(x) = rhs from x = 0 (Algorithm 5)."""
    x, residual = torch.zeros_like(rhs), rhs.clone()
    direction, rho = rhs.clone(), dot(rhs, rhs)
    start = rho.sqrt()
    goal = (relative * start).clamp_min(absolute).square()
    indefinite = torch.zeros_like(rho, dtype=torch.bool)
    if len(rhs) == 1 and stop_if_indefinite:
        rho[0], indefinite[0] = _one_lane(operator, x, residual, direction, steps, float(goal))
        steps = 0
    for _ in range(steps):
        live = (rho > goal) & ~indefinite
        if not live.any():
            break
        product = operator(direction)
        curvature = dot(direction, product)
        if stop_if_indefinite:
            indefinite |= live & ~(curvature > 0)
            live &= ~indefinite
        alpha = torch.where(live, rho / curvature, 0.0)
        x.addcmul_(alpha, direction)
        residual.addcmul_(alpha, product, value=-1)
        previous, rho = rho, dot(residual, residual)
        direction = torch.where(live, torch.addcmul(residual, rho / previous, direction), direction)
    return CgResult(x, torch.where(start == 0, 0.0, rho.sqrt() / start)[:, 0], indefinite[:, 0], direction)


def _one_lane(
    operator: Callable[[Tensor], Tensor], x: Tensor, residual: Tensor, direction: Tensor, steps: int, goal: float
) -> tuple[float, bool]:
    """The same recurrence in place, with no masks: a third of the operations, for the one lane of a large problem.

    Returns the squared residual, and whether a direction without positive curvature was met.
    """
    x, residual, along = x[0], residual[0], direction[0]
    rho = float(residual @ residual)
    for _ in range(steps):
        if not rho > goal:
            break
        product = operator(direction)[0]
        curvature = float(along @ product)
        if not curvature > 0:
            return rho, True
        x.add_(along, alpha=rho / curvature)
        residual.sub_(product, alpha=rho / curvature)
        previous, rho = rho, float(residual @ residual)
        torch.add(residual, along, alpha=rho / previous, out=along)
    return rho, False
