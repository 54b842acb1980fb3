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


def _reduced(loss: Callable[..., Any], reduction: int, *arrays: Any) -> Any:
    entries = np.asarray(np.frompyfunc(loss, len(arrays), 1)(*arrays), dtype=object)
    return entries if reduction == _NONE else entries.sum() / (entries.size if reduction == _MEAN else 1)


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
    "mse_loss": lambda x, y, reduction=_MEAN: _reduced(lambda gap: gap * gap, reduction, x - y),
    "huber_loss": lambda x, y, reduction=_MEAN, delta=1: _reduced(_huber, reduction, x - y, delta),
    "smooth_l1_loss": lambda x, y, reduction=_MEAN, beta=1: _reduced(_smooth_absolute, reduction, x - y, beta),
    "binary_cross_entropy": lambda x, y, weight=None, reduction=_MEAN: _reduced(
        _entropy_of_chances, reduction, x, y, weight
    ),
    "binary_cross_entropy_with_logits": lambda x, y, weight=None, on_success=None, reduction=_MEAN: _reduced(
        _entropy_of_logits, reduction, x, y, weight, on_success
    ),
}
