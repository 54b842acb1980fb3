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


def pull_back(output: Tensor, point: Tensor, vector: Tensor) -> Tensor:
    """vector' d output / d point, keeping the graph for the next product."""
    if not output.requires_grad:
        return torch.zeros_like(point)
    with torch.enable_grad():  # passing `vector` to grad would import sympy, which takes a second
        weighted = torch.dot(output.flatten(), vector.flatten())
    (product,) = torch.autograd.grad(weighted, point, retain_graph=True, allow_unused=True)
    return torch.zeros_like(point) if product is None else product
