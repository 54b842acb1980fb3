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
    return torch.dot(x[0], y[0]).reshape(1, 1) if len(x) == 1 else (x * y).sum(1, keepdim=True)


def conjugate_gradient(
    operator: Callable[[Tensor], Tensor],
    rhs: Tensor,
    steps: int,
    *,
    relative: float | Tensor = 0.0,
    absolute: float = 0.0,
    stop_if_indefinite: bool = True,
    preconditioner: Tensor | None = None,
) -> CgResult:
    """Solve operator(x) = rhs from x = 0 (Algorithm 5). `preconditioner` is a positive inverse diagonal."""
    x, residual = torch.zeros_like(rhs), rhs.clone()
    direction = residual.clone() if preconditioner is None else residual * preconditioner
    rho = dot(residual, direction)
    start = norm = dot(rhs, rhs).sqrt()
    goal = (relative * start).clamp_min(absolute)
    indefinite = torch.zeros_like(rho, dtype=torch.bool)
    for _ in range(steps):
        live = (norm > goal) & ~indefinite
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
        scaled = residual if preconditioner is None else residual * preconditioner
        previous, rho = rho, dot(residual, scaled)
        norm = (rho if preconditioner is None else dot(residual, residual)).sqrt()
        direction.mul_(torch.where(live, rho / previous, 1.0)).addcmul_(live.to(rhs), scaled)
    return CgResult(x, torch.where(start == 0, 0.0, norm / start)[:, 0], indefinite[:, 0], direction)
