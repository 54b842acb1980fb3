"""Distances and losses, on NumPy arrays of scalars. Some of torch's distributions are written in them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from contract_lab.kernels.lowering.pointwise import POINTWISE, larger
from contract_lab.kernels.lowering.reductions import REDUCTIONS
from contract_lab.kernels.scalars import Scalar

_NONE, _MEAN = 0, 1  # torch's codes for a reduction; the third is the sum
_LEAST_LOG = -100  # where torch's binary_cross_entropy cuts its logarithms off
_norm = REDUCTIONS["linalg_vector_norm"]


def _loss(entry: Callable[..., Any], tensors: int, *defaults: Any) -> Callable[..., Any]:
    """Torch's losses take some tensors, then the reduction, then their options; any of the later ones may be absent."""

    def lower(*args: Any) -> Any:
        args = (*args, *(*[None] * tensors, _MEAN, *defaults)[len(args) :])
        arrays, reduction = (*args[:tensors], *args[tensors + 1 :]), args[tensors]
        entries = np.asarray(np.frompyfunc(entry, len(arrays), 1)(*arrays), dtype=object)
        return entries if reduction == _NONE else entries.sum() / (entries.size if reduction == _MEAN else 1)

    return lower


def _huber(gap: Scalar, delta: Any) -> Scalar:
    return (abs(gap) < delta).where(0.5 * gap * gap, delta * (abs(gap) - 0.5 * delta))


def _smooth_absolute(gap: Scalar, beta: Any) -> Scalar:
    return (abs(gap) < beta).where(0.5 * gap * gap / beta, abs(gap) - 0.5 * beta)


def _entropy_of_chances(chance: Scalar, target: Scalar, weight: Scalar | None) -> Scalar:
    loss = (target - 1) * larger((-chance).log1p(), _LEAST_LOG) - target * larger(chance.log(), _LEAST_LOG)
    return loss if weight is None else weight * loss


def _entropy_of_logits(logit: Scalar, target: Scalar, weight: Scalar | None, on_success: Scalar | None) -> Scalar:
    factor = 1 if on_success is None else 1 + (on_success - 1) * target
    loss = (1 - target) * logit - factor * POINTWISE["log_sigmoid_forward"](logit)
    return loss if weight is None else weight * loss


LOSSES: dict[str, Callable[..., Any]] = {
    "dist": lambda x, y, order=2: _norm(np.asarray(x - y), order),
    "_cdist_forward": lambda x, y, order, mode: _norm(x[..., None, :] - y[..., None, :, :], order, -1),
    "_pdist_forward": lambda x, order=2: _norm(np.subtract(*x[np.array(np.triu_indices(len(x), 1))]), order, -1),
    "mse_loss": _loss(lambda x, y: (x - y) ** 2, 2),
    "huber_loss": _loss(lambda x, y, delta: _huber(x - y, delta), 2, 1),
    "smooth_l1_loss": _loss(lambda x, y, beta: _smooth_absolute(x - y, beta), 2, 1),
    "binary_cross_entropy": _loss(_entropy_of_chances, 3),
    "binary_cross_entropy_with_logits": _loss(_entropy_of_logits, 4),
}
