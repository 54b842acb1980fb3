"""A function's value and its first two derivatives at a batch of points."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Jet(NamedTuple):
    value: Tensor  # [...]
    gradient: Tensor  # [..., D]
    hessian: Tensor  # [..., D, D]
