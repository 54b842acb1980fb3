"""Derivatives by plain autograd."""

from __future__ import annotations

from collections.abc import Callable, Sequence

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


def slopes(output: Tensor, points: Sequence[Tensor], *, create_graph: bool = False) -> tuple[Tensor, ...]:
    """The gradient of one number in each of `points`, from a single pass that keeps the graph."""
    if not output.requires_grad:
        return tuple(map(torch.zeros_like, points))
    return torch.autograd.grad(output, points, create_graph=create_graph, retain_graph=True, materialize_grads=True)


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


def push_forward(output: Tensor, point: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from a move of `point` to the change in `output`. It takes two reverse passes, however long that is."""
    weights = torch.zeros_like(output, requires_grad=True)
    pulled = slope(weights * output, point, create_graph=True)
    return lambda move: slope(pulled * move, weights, retain_graph=True)
