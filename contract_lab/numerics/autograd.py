"""Derivatives by plain autograd."""

from __future__ import annotations

import torch
from torch import Tensor


def slope(output: Tensor, point: Tensor, *, create_graph: bool = False, retain_graph: bool = False) -> Tensor:
    """The gradient of `output.sum()`; lanes are independent, so each row is its own lane's. Zero if unconnected."""
    if not output.requires_grad:
        return torch.zeros_like(point)
    retain_graph = retain_graph or create_graph
    return torch.autograd.grad(
        output.sum(), point, create_graph=create_graph, retain_graph=retain_graph, materialize_grads=True
    )[0]


def jacobian(outputs: Tensor, point: Tensor) -> Tensor:
    return torch.stack([slope(output, point, retain_graph=True) for output in outputs])
