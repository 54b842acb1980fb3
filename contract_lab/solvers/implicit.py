"""Matrix-free derivatives of a model: gradients, Hessian-vector products, and the face of a projection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from contract_lab.core.domains import Box
from contract_lab.model.expectations import AGENT, Model
from contract_lab.model.precision import model_context
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.batched import largest
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.tolerances import TINY

Map = Callable[[Tensor], Tensor]


def pull_back(output: Tensor, point: Tensor, vector: Tensor) -> Tensor:
    """vector' d output / d point, keeping the graph for the next product."""
    if not output.requires_grad:
        return torch.zeros_like(point)
    with torch.enable_grad():  # passing `vector` to grad would import sympy, which takes a second
        weighted = torch.dot(output.flatten(), vector.flatten())
    (product,) = torch.autograd.grad(weighted, point, retain_graph=True, allow_unused=True)
    return torch.zeros_like(point) if product is None else product


def flat_projection(box: Box) -> Map | None:
    """The box's own projection, of one flat point."""
    project = box.projection
    if project is None:
        return None

    def flat(x: Tensor) -> Tensor:
        with model_context(x.device):
            return project(x.reshape(box.shape)).flatten()

    return flat


class AgentAt:
    """u2 at (a, t), with its graph kept for products with its second derivatives."""

    @torch.enable_grad()
    def __init__(self, model: Model, lanes: Tensor, a: Tensor, t: Tensor, nodes: Tensor) -> None:
        self.a, self.t = a.detach().requires_grad_(), t.detach().requires_grad_()
        self.utility = model.evaluate(lanes, self.a, self.t, nodes, AGENT)[:, 0]
        self.incentive = slope(self.utility, self.a, create_graph=True)
        self.value, self.gradient = self.utility.detach(), self.incentive.detach()

    def curve(self, direction: Tensor) -> Tensor:
        return pull_back(self.incentive, self.a, direction)

    def to_contract(self, direction: Tensor) -> Tensor:
        """H_ta direction."""
        return pull_back(self.incentive, self.t, direction)


@dataclass(frozen=True)
class Region:
    """The feasible set of one variable in each lane: a box, or the image of a projection."""

    bounds: Bounds
    custom: Callable[[Tensor], Tensor] | None = None  # of [lanes, size]

    @classmethod
    def of(cls, box: Box, bounds: Bounds) -> Region:
        project = flat_projection(box)  # in a plain loop, since projections often sort and branch
        return cls(bounds, None if project is None else lambda x: torch.stack([project(row) for row in x]))

    def project(self, x: Tensor) -> Tensor:
        return self.bounds.clamp(x) if self.custom is None else self.custom(x)


class ProjectedFace:
    """The directions that a convex set leaves free at x, from the fixed point x = project(x + tau gradient).

    With P the projection's Jacobian, `operator` is (P - P^2) / tau - P H P. Its first term is the boundary's curvature.
    Vectors lie along the last dimension, and `curve` is the product with H.
    """

    def __init__(self, project: Map, x: Tensor, gradient: Tensor, curve: Map, size: Tensor) -> None:
        probe = torch.randn(x.shape[-1], generator=torch.Generator().manual_seed(0), dtype=x.dtype, device="cpu").to(x)
        stiffness = curve(probe.expand_as(x)).norm(dim=-1) / probe.norm()
        self.tau = 1 / (torch.maximum(stiffness, largest(gradient / size)) + TINY)[..., None]
        with torch.enable_grad():
            self.ahead = (x + self.tau * gradient).requires_grad_()
            self.landed = project(self.ahead)
        self.drift = self.landed.detach() - x

    def tangent(self, vector: Tensor) -> Tensor:
        return pull_back(self.landed, self.ahead, vector)

    def operator(self, vector: Tensor, curve: Map) -> Tensor:
        along = self.tangent(vector)
        return along / self.tau - self.tangent(along / self.tau + curve(along))
