"""Roots of many small systems of equations at once, each inside its box."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from contract_lab.numerics.batched import finite, largest, times
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.tolerances import TINY

FIT_STEPS = 12  # Gauss-Newton needs about ten to leave the zero of a square root
FITTED = 1e-12  # relative distance from a root at which the fit is done

Residuals = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # (which, x) -> values [k, R], Jacobian [k, R, size]


def fit_roots(residuals: Residuals, x: Tensor, box: Bounds) -> tuple[Tensor, Tensor]:
    """Gauss-Newton steps of least length inside the box, and which of them reached a root."""
    x, fitted = x.clone(), torch.zeros_like(x[:, 0], dtype=torch.bool)
    live = torch.arange(len(x), device=x.device)
    for _ in range(FIT_STEPS):
        here, own = x[live], box[live]
        size = own.size_at(here) * (own.lower < own.upper)
        values, slopes = residuals(live, here)
        scale = largest(finite(slopes) * size[:, None]) + values.abs() + TINY
        values, slopes = values / scale, finite(slopes * size[:, None] / scale[..., None])
        move = -times(torch.linalg.pinv(slopes), finite(values))
        held = ((here <= own.lower) & (move < 0)) | ((here >= own.upper) & (move > 0))
        move = -times(torch.linalg.pinv(slopes * ~held[:, None]), finite(values))
        x[live] = own.clamp(here + move * size)
        fitted[live] = largest(values) <= FITTED
        # Where even the linearised equations have no root, the equations themselves are given up.
        solvable = largest(values + times(slopes, move)) < largest(values) / 10
        live = live[solvable & (x[live] != here).any(1) & (largest(values) > 0)]
        if not len(live):
            break
    return x, fitted
