"""Matrix-free derivatives of a model: gradients, Hessian-vector products, and solves on the face of a domain."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from contract_lab.core.domains import Box
from contract_lab.kernels.oracle import slope
from contract_lab.model.batch import Bounds
from contract_lab.model.expectations import AGENT, Model
from contract_lab.model.precision import model_context
from contract_lab.solvers.cg import CgResult, RecyclingCg, conjugate_gradient, dot
from contract_lab.solvers.tensors import TINY, largest

PLAIN_CG_STEPS = 60  # after these, preconditioning and recycling are worth what they cost


def pull_back(output: Tensor, point: Tensor, vector: Tensor) -> Tensor:
    """vector' d output / d point, keeping the graph for the next product."""
    if not output.requires_grad:
        return torch.zeros_like(point)
    (product,) = torch.autograd.grad(output, point, vector, retain_graph=True, allow_unused=True)
    return torch.zeros_like(point) if product is None else product


def probe_vector(like: Tensor, index: int = 0) -> Tensor:
    """A fixed pseudo-random vector, the same in every lane."""
    generator = torch.Generator().manual_seed(index)
    signs = torch.randn(like.shape[1], generator=generator, dtype=torch.float32, device="cpu")
    return signs.to(like).expand_as(like)


class Quadratic(Protocol):
    """A function to second order at one point in each lane."""

    value: Tensor  # [lanes]
    gradient: Tensor  # [lanes, size]
    finest_residual: float  # to which its Hessian products let CG solve an ill-conditioned system

    def curve(self, direction: Tensor) -> Tensor:
        """The Hessian times `direction`."""


class AgentAt:
    """u2 at (a, t), with its graph kept for products with its second derivatives."""

    finest_residual = 1e-10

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

    def from_contract(self, direction: Tensor) -> Tensor:
        """H_at direction."""
        return pull_back(self._in_contract, self.a, direction)

    @functools.cached_property
    @torch.enable_grad()
    def _in_contract(self) -> Tensor:
        return slope(self.utility, self.t, create_graph=True)


@dataclass(frozen=True)
class Region:
    """The feasible set of one variable in each lane: a box, or the image of a projection."""

    bounds: Bounds
    custom: Callable[[Tensor], Tensor] | None = None  # of [lanes, size]

    @classmethod
    def of(cls, box: Box, bounds: Bounds) -> Region:
        project = box.projection
        if project is None:
            return cls(bounds)

        def each_lane(x: Tensor) -> Tensor:
            with model_context(x.device):  # a plain loop: projections often sort and branch
                return torch.stack([project(row.reshape(box.shape)).flatten() for row in x])

        return cls(bounds, each_lane)

    @functools.cached_property
    def has_edges(self) -> bool:
        lower, upper = self.bounds.lower, self.bounds.upper
        return self.custom is not None or bool(((lower.isfinite() | upper.isfinite()) & (lower < upper)).any())

    @functools.cached_property
    def movable(self) -> Tensor | None:
        """None where nothing is fixed."""
        mask = self.bounds.lower < self.bounds.upper
        return None if mask.all() else mask

    def project(self, x: Tensor) -> Tensor:
        return self.bounds.clamp(x) if self.custom is None else self.custom(x)


class Face:
    """The directions left free at x, from the fixed point x = project(x + tau gradient).

    With P the projection's Jacobian, `solve` inverts (P - P^2) / tau - P H P. For a box P is a mask and this is -H
    on the free coordinates; for a curved set the first term is the boundary's curvature.
    """

    def __init__(self, region: Region, x: Tensor, at: Quadratic, steps: int, damping: float = 0.0) -> None:
        self.region, self.at, self.steps, self.damping = region, at, steps, damping
        self.mask, self.weak = region.movable, None
        self.tau, self.drift = x.new_zeros(len(x), 1), None  # drift = project(x + tau gradient) - x
        self.recycler: RecyclingCg | None = None
        self.hard = torch.zeros_like(self.tau, dtype=torch.bool)
        if not region.has_edges:
            return
        size, probe = region.bounds.size_at(x), probe_vector(x)
        stiffness = at.curve(probe).norm(dim=1) / probe.norm(dim=1)
        self.tau = 1 / (torch.maximum(stiffness, largest(at.gradient / size)) + TINY)[:, None]
        ahead = x + self.tau * at.gradient
        if region.custom is None:
            self.drift = region.project(ahead) - x
            room = torch.minimum(ahead - region.bounds.lower, region.bounds.upper - ahead) / size
            self.mask = (room > -1e-9) & (region.bounds.lower < region.bounds.upper)
            # On a bound with no pressure: +1 where only a rise is possible, -1 where only a fall is.
            self.weak = (room.abs() < 1e-9) * torch.where(ahead - region.bounds.lower < 1e-9 * size, 1.0, -1.0)
        else:
            with torch.enable_grad():
                self.ahead = ahead.requires_grad_()
                self.landed = region.custom(self.ahead)
            self.drift = self.landed.detach() - x

    def tangent(self, vector: Tensor) -> Tensor:
        if self.region.custom is not None:
            return pull_back(self.landed, self.ahead, vector)
        return vector if self.mask is None else vector * self.mask

    def operator(self, vector: Tensor) -> Tensor:
        if self.region.custom is None:  # CG's vectors never leave the mask
            product = self.tangent(self.at.curve(vector)).neg()
            return product + self.damping * vector if self.damping else product
        along = self.tangent(vector)
        return along / self.tau - self.tangent(along / self.tau + self.at.curve(along) - self.damping * along)

    def solve(self, rhs: Tensor, relative: float | Tensor) -> CgResult:
        """Plain CG. Once that has been too slow in a lane, the lane's solves are preconditioned and recycled."""
        rhs, relative = self.tangent(rhs), torch.as_tensor(relative).to(rhs).clamp_min(1e-14)
        steps = min(self.steps, PLAIN_CG_STEPS)
        result = conjugate_gradient(self.operator, rhs, steps, relative=torch.where(self.hard, 2.0, relative))
        self.hard = self.hard | ((result.residual[:, None] > relative) & ~result.indefinite[:, None])
        if self.steps > steps and self.hard.any():
            self.recycler = self.recycler or RecyclingCg(self.operator, self._row_scaling(rhs))
            # In such a system a loose residual hides a large error, and a tight one soon costs nothing.
            relative = torch.where(relative < 1, relative.clamp_max(self.at.finest_residual), relative)
            second = self.recycler.solve(rhs * self.hard, self.steps, relative)
            masks = (self.hard, self.hard[:, 0], self.hard[:, 0], self.hard)
            result = CgResult(*map(torch.where, masks, second, result))
        else:
            self.hard = torch.zeros_like(self.hard)
        if self.region.custom is None:
            return result
        return result._replace(x=self.tangent(result.x), direction=self.tangent(result.direction))

    def _row_scaling(self, like: Tensor) -> Tensor:
        """An inverse diagonal from the rows' norms, which random sign vectors estimate."""
        products = torch.stack([self.operator(self.tangent(probe_vector(like, k).sign())) for k in range(4)])
        norms = products.norm(dim=0)
        top = norms.amax(1, keepdim=True) + TINY
        norms = torch.where(norms > 1e-14 * top, norms, top)
        # A few probes are noisy, so use them only on rows that differ by far more than that noise.
        return torch.where(top > 100 * norms.amin(1, keepdim=True), top / norms, 1.0)

    def newton_step(self, relative: float | Tensor) -> CgResult:
        """The semi-smooth Newton step towards the fixed point."""
        if self.drift is None:
            return self.solve(self.at.gradient, relative)
        if self.region.custom is None:
            to_bounds = self.drift * ~self.mask  # type: ignore[operator]
            result = self.solve(self.at.gradient + self.at.curve(to_bounds), relative)
            return result._replace(x=result.x + to_bounds)
        result = self.solve(self.drift / self.tau + self.at.curve(self.drift), relative)
        return result._replace(x=result.x + self.drift)

    def definiteness(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(definite, indefinite, curvature) [lanes], from CG on a random right-hand side.

        Such a vector has a part of about size^-1/2 along any flat direction, which CG cannot remove.
        """
        goal = 1e-2 / like.shape[1] ** 0.5
        rhs = self.tangent(probe_vector(like, 7))
        result = self.solve(rhs, goal)
        weakest = torch.where(result.indefinite[:, None], result.direction, result.x)
        self.weakest = weakest / (weakest.norm(dim=1, keepdim=True) + TINY)
        curvature = -dot(self.weakest, self.operator(self.weakest))[:, 0]
        stiffest = self.operator(rhs).norm(dim=1) / (rhs.norm(dim=1) + TINY)
        empty = rhs.norm(dim=1) < 1e-9
        definite = (result.residual <= goal) & (curvature < -1e-12 * stiffest)
        return definite | empty, (curvature > 1e-7 * stiffest) & ~empty, curvature.masked_fill(empty, torch.nan)
