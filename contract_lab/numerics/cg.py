"""Conjugate gradients: for one long system, and the paper's form for a batch of short ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.numerics.vectors import dot


class Solved(NamedTuple):
    x: Tensor
    residual: float  # its norm, relative to the right-hand side
    indefinite: bool  # whether `direction` has no positive curvature
    direction: Tensor  # the last search direction
    steps: int  # products taken


class Operator:
    """A linear map of one vector. Generated code subclasses it, and runs the same recurrence in C++."""

    def __init__(self, product: Callable[[Tensor], Tensor]) -> None:
        self.product = product

    def __call__(self, vector: Tensor) -> Tensor:
        with torch.enable_grad():
            return self.product(vector).detach()

    def solve(self, rhs: Tensor, steps: int, relative: float, preconditioner: Tensor | None = None) -> Solved:
        """CG from zero, for a symmetric map. `preconditioner` is a positive vector near the inverse diagonal."""
        x, residual = torch.zeros_like(rhs), rhs.clone()
        start = left = dot(rhs, rhs)
        direction, rho, taken, indefinite = torch.zeros_like(rhs), 1.0, 0, False
        while taken < steps and left > relative**2 * start:
            scaled = residual if preconditioner is None else residual * preconditioner
            previous, rho = rho, left if preconditioner is None else dot(residual, scaled)
            direction = torch.add(scaled, direction, alpha=rho / previous if taken else 0.0)
            product, taken = self(direction), taken + 1
            curvature = dot(direction, product)
            if indefinite := not curvature > 0:
                break
            x.add_(direction, alpha=rho / curvature)
            residual.sub_(product, alpha=rho / curvature)
            left = dot(residual, residual)
        return Solved(x, (left / start) ** 0.5 if start else 0.0, indefinite, direction, taken)


class CgResult(NamedTuple):
    x: Tensor  # [lanes, size]
    residual: Tensor  # [lanes] norm, relative to the right-hand side
    indefinite: Tensor  # [lanes] a direction without positive curvature was met
    direction: Tensor  # [lanes, size] the last search direction


def _dots(x: Tensor, y: Tensor) -> Tensor:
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
    """Solve a batch of systems operator(x) = rhs from x = 0, each with its own stopping state (Algorithm 5)."""
    x, residual = torch.zeros_like(rhs), rhs.clone()
    direction, rho = rhs.clone(), _dots(rhs, rhs)
    start = rho.sqrt()
    goal = (relative * start).clamp_min(absolute).square()
    indefinite = torch.zeros_like(rho, dtype=torch.bool)
    for _ in range(steps):
        live = (rho > goal) & ~indefinite
        if not live.any():
            break
        product = operator(direction)
        curvature = _dots(direction, product)
        if stop_if_indefinite:
            indefinite |= live & ~(curvature > 0)
            live &= ~indefinite
        alpha = torch.where(live, rho / curvature, 0.0)
        x.addcmul_(alpha, direction)
        residual.addcmul_(alpha, product, value=-1)
        previous, rho = rho, _dots(residual, residual)
        direction = torch.where(live, torch.addcmul(residual, rho / previous, direction), direction)
    return CgResult(x, torch.where(start == 0, 0.0, rho.sqrt() / start)[:, 0], indefinite[:, 0], direction)
