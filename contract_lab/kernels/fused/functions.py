"""Fuse a function of tensors, with whatever autograd passes it makes inside."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from contract_lab.kernels.fused.operators import Operator

Linearising = Callable[..., tuple[Sequence[Tensor], Sequence[Callable[[Tensor], Tensor]]]]


class Linearisation:
    """`function(*point)` returns tensors, and linear maps that close over its work at that point.

    `point` and `vectors`, one for each map, are examples: later calls keep their shapes and dtypes.
    """

    def __init__(
        self, function: Linearising, point: Sequence[Tensor], vectors: Sequence[Tensor], compile: bool = True
    ) -> None:
        self.function = function
        self.eager_because: str | None = None

    def __call__(self, *point: Tensor) -> tuple[list[Tensor], list[Operator]]:
        with torch.enable_grad():
            outputs, products = self.function(*(x.detach() for x in point))
        return [output.detach() for output in outputs], [Operator(product) for product in products]


class Fused:
    """`function(*inputs)` returns several tensors. Later calls keep the shapes and dtypes of `examples`."""

    def __init__(
        self, function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], compile: bool = True
    ) -> None:
        self.linearisation = Linearisation(lambda *inputs: (function(*inputs), ()), examples, (), compile)
        self.eager_because = self.linearisation.eager_because

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        return self.linearisation(*inputs)[0]
