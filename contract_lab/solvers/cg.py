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


class RecyclingCg:
    """Preconditioned CG for many solves with one ill-conditioned operator.

    It keeps a bounded number of its conjugate directions and deflates later solves with them, so the hard
    eigenvalues are paid for once, and rounding cannot bring them back.
    """

    MAX_DIRECTIONS, MAX_ENTRIES = 400, 2**21  # in each lane

    def __init__(self, operator: Callable[[Tensor], Tensor], preconditioner: Tensor) -> None:
        lanes, size = preconditioner.shape
        self.operator, self.preconditioner = operator, preconditioner
        capacity = min(size + 8, self.MAX_DIRECTIONS, self.MAX_ENTRIES // size)
        self.directions = preconditioner.new_zeros(lanes, capacity, size)  # of unit curvature
        self.products = torch.zeros_like(self.directions)
        self.counts = torch.zeros_like(preconditioner[:, 0], dtype=torch.int64)

    def _combine(self, basis: Tensor, against: Tensor, vector: Tensor) -> Tensor:
        used = int(self.counts.max())
        return ((vector[:, None] @ against[:, :used].mT) @ basis[:, :used])[:, 0]

    def solve(self, rhs: Tensor, steps: int, relative: float | Tensor) -> CgResult:
        x, residual = torch.zeros_like(rhs), rhs
        start = dot(rhs, rhs).sqrt()
        indefinite = torch.zeros_like(start, dtype=torch.bool)
        direction = last = last_product = torch.zeros_like(rhs)
        for _ in range(steps + 1):
            x = x + self._combine(self.directions, self.directions, residual)
            residual = residual - self._combine(self.products, self.directions, residual)
            live = (dot(residual, residual).sqrt() > relative * start) & ~indefinite
            if not live.any() or steps == 0:
                break
            steps -= 1
            fresh = residual * self.preconditioner
            fresh = fresh - dot(last_product, fresh) * last
            for _ in range(2):  # twice, as one pass leaves rounding of the size of what it removes
                fresh = fresh - self._combine(self.directions, self.products, fresh)
            direction = torch.where(live, fresh, direction)
            product = self.operator(direction)
            curvature = dot(direction, product)
            indefinite |= live & ~(curvature > 0)
            live &= ~indefinite
            unit = torch.where(live, curvature.rsqrt(), 0.0)
            last, last_product = direction * unit, product * unit
            alpha = dot(last, residual)
            x, residual = x + alpha * last, residual - alpha * last_product
            room = (live[:, 0] & (self.counts < self.directions.shape[1])).nonzero()[:, 0]
            self.directions[room, self.counts[room]], self.products[room, self.counts[room]] = (
                last[room],
                last_product[room],
            )
            self.counts[room] += 1
        left = torch.where(start == 0, 0.0, dot(residual, residual).sqrt() / start)
        return CgResult(x, left[:, 0], indefinite[:, 0], direction)
