"""A linear map of one vector, and conjugate gradients on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Solved(NamedTuple):
    x: Tensor
    residual: float  # its norm, relative to the right-hand side
    indefinite: bool  # whether `direction` has no positive curvature
    direction: Tensor  # the last search direction
    steps: int  # products taken


class Operator:
    """The eager form, which runs on any device."""

    def __init__(self, product: Callable[[Tensor], Tensor]) -> None:
        self.product = product

    def __call__(self, vector: Tensor) -> Tensor:
        with torch.enable_grad():
            return self.product(vector).detach()

    def solve(self, rhs: Tensor, steps: int, relative: float, preconditioner: Tensor | None = None) -> Solved:
        """CG from zero, for a symmetric map. `preconditioner` is a positive vector near the inverse diagonal."""
        x, residual = torch.zeros_like(rhs), rhs.clone()
        start = left = _dot(rhs, rhs)
        direction, rho, taken, indefinite = torch.zeros_like(rhs), 1.0, 0, False
        while taken < steps and left > relative**2 * start:
            scaled = residual if preconditioner is None else residual * preconditioner
            previous, rho = rho, left if preconditioner is None else _dot(residual, scaled)
            direction = torch.add(scaled, direction, alpha=rho / previous if taken else 0.0)
            product, taken = self(direction), taken + 1
            curvature = _dot(direction, product)
            if indefinite := not curvature > 0:
                break
            x.add_(direction, alpha=rho / curvature)
            residual.sub_(product, alpha=rho / curvature)
            left = _dot(residual, residual)
        return Solved(x, (left / start) ** 0.5 if start else 0.0, indefinite, direction, taken)


def _dot(x: Tensor, y: Tensor) -> float:
    return float(x.reshape(-1) @ y.reshape(-1))
