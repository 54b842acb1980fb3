"""Small helpers for named tuples of batched tensors, and for batches of small matrices."""

from __future__ import annotations

from typing import Any, TypeVar

import torch
from torch import Tensor

from contract_lab.numerics.tolerances import NEGLIGIBLE, ROUNDING, SLACK

Rows = TypeVar("Rows", bound=tuple[Any, ...])


def take(rows: Rows, index: Any) -> Rows:
    """The same tuple with every tensor indexed along its first dimension."""
    if isinstance(index, Tensor) and index.dtype == torch.bool and index.ndim == 1:
        index = where_true(index)  # once, and not for each tensor
    return type(rows)(*(take(x, index) if isinstance(x, tuple) else x[index] for x in rows))


def put(rows: Rows, index: Tensor, values: Rows) -> None:
    for target, value in zip(rows, values, strict=True):
        if isinstance(target, tuple):
            put(target, index, value)
        else:
            target[index] = value


def choose(mask: Tensor, if_true: Rows, if_false: Rows) -> Rows:
    """Row by row, one tuple or the other."""
    return type(if_true)(
        *(
            choose(mask, x, y) if isinstance(x, tuple) else torch.where(mask.view(-1, *[1] * (x.dim() - 1)), x, y)
            for x, y in zip(if_true, if_false, strict=True)
        )
    )


def each_row(rows: Any) -> list[Any]:
    """One tuple of the same type for each row, which holds plain numbers and lists."""
    columns = (each_row(x) if isinstance(x, tuple) else x.tolist() for x in rows)
    return list(map(type(rows), *columns))


def join(first: Rows, second: Rows) -> Rows:
    pairs = zip(first, second, strict=True)
    return type(first)(*(join(x, y) if isinstance(x, tuple) else torch.cat([x, y]) for x, y in pairs))


def where_true(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def largest(x: Tensor) -> Tensor:
    """The largest magnitude along the last dimension."""
    return x.abs().amax(-1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def outer(x: Tensor) -> Tensor:
    return x.unsqueeze(-1) * x.unsqueeze(-2)


def finite(x: Tensor) -> Tensor:
    """`x` with 0 for NaN and infinity."""
    return x.nan_to_num(0.0, 0.0, 0.0)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and eigenvectors. A NaN in one lane must not raise for the others."""
    if matrix.shape[-1] == 1:
        return finite(matrix[..., 0]), torch.ones_like(matrix)
    values, vectors = torch.linalg.eigh(finite(matrix))
    return values, vectors


def solve(matrix: Tensor, rhs: Tensor) -> Tensor:
    """matrix^-1 rhs, with 0 for a lane whose matrix is singular."""
    return finite(rhs / matrix if matrix.shape[-1] == 1 else torch.linalg.solve_ex(matrix, rhs).result)


def spectral(vectors: Tensor, values: Tensor) -> Tensor:
    """The symmetric matrix with these eigenvectors and eigenvalues."""
    return (vectors * values[..., None, :]) @ vectors.mT


def measured_gain(score: bool, change: Tensor, by_gradients: Tensor, rounding: Tensor) -> Tensor:
    """A step's gain. Gradients give it where values cannot: below rounding, and under the score estimator."""
    return torch.where(((change - by_gradients).abs() <= rounding) | (score & change.isfinite()), by_gradients, change)


def gain_slack(u1: Tensor, scale: Tensor) -> Tensor:
    """A gain to the principal too small to count. `scale` is how much u1 changes over a step of one size."""
    return SLACK * torch.minimum(scale, u1.abs() / NEGLIGIBLE + NEGLIGIBLE * scale) + 8 * ROUNDING * u1.abs()
