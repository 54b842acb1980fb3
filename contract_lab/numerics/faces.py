"""The directions that a set leaves free at a point, and a function's curvature along them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.numerics.autograd import pull_back
from contract_lab.numerics.batched import largest
from contract_lab.numerics.cg import Operator, Solved
from contract_lab.numerics.krylov import NIL, Krylov
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import Map, dot, probe


class Shape(NamedTuple):
    """What CG on a random right-hand side shows of a function's curvature on a face."""

    definite: bool  # it curves down in every direction
    indefinite: bool  # it clearly curves up in one
    curvature: float  # along `weakest`; NaN if the face has no directions
    weakest: Tensor


class Face:
    """The directions that a box leaves free at a point. `operator` is minus the Hessian on them."""

    UPWARD = 1e-7  # share of the typical curvature that counts as curving up

    def __init__(self, operator: Operator, krylov: Krylov, free: Tensor, uphill: Tensor) -> None:
        self.operator, self.krylov, self.free = operator, krylov, free
        self.uphill = uphill  # the gradient's free part

    def tangent(self, vector: Tensor) -> Tensor:
        return vector * self.free

    def solve(self, rhs: Tensor, accuracy: float) -> Solved:
        return self.krylov.solve(self.operator, self.tangent(rhs), accuracy)

    def newton_step(self, accuracy: float) -> Solved:
        return self.krylov.solve(self.operator, self.uphill, accuracy)

    def unbalanced(self, x: Tensor, rest: Tensor) -> Tensor:
        """The residual of x = solve(rhs), given rest = rhs + H x."""
        return self.tangent(rest)

    def correction(self, residual: Tensor, accuracy: float) -> Tensor:
        """The change in x that removes the residual which `unbalanced` gives."""
        return self.tangent(self.krylov.solve(self.operator, residual, accuracy).x)

    def carried(self, x: Tensor, old: Space, new: Space) -> Tensor:
        """Where the point goes when the set changes a little, if it stays on this face."""
        return new.on_sides(old.sides(x) * (1 - self.free), new.project(x))

    def boundary_term(self, shift: Tensor) -> Tensor:
        """What that shift of the point adds to the gradient along the face, beside the Hessian's product."""
        return torch.zeros_like(shift)

    def shape(self) -> Shape:
        """A random vector has a part of about size^-1/2 along any flat direction, which CG cannot remove."""
        rhs = self.tangent(probe(self.uphill, 7))
        if float(rhs.norm()) < self.UPWARD:
            return Shape(True, False, torch.nan, rhs)
        goal = 1e-2 / len(rhs) ** 0.5
        solved = self.solve(rhs, goal)
        weakest = solved.direction if solved.indefinite else solved.x
        weakest = weakest / (weakest.norm() + TINY)
        solves = solved.residual <= goal and not solved.indefinite
        curvature = -dot(rhs, weakest) / float(solved.x.norm()) if solves else -dot(weakest, self.operator(weakest))
        typical = float(self.operator(rhs).norm() / rhs.norm())
        return Shape(solves and curvature < -10 * NIL * typical, curvature > self.UPWARD * typical, curvature, weakest)


class Interior(Face):
    """The face of a point that no bound holds. It spares every product the passes over a mask of ones."""

    def __init__(self, operator: Operator, krylov: Krylov, gradient: Tensor) -> None:
        super().__init__(operator, krylov, gradient.new_ones(1).expand_as(gradient), gradient)

    def tangent(self, vector: Tensor) -> Tensor:
        return vector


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


class CurvedFace(Face):
    """The same for a set given by its projection, whose boundary adds its own curvature."""

    def __init__(self, space: Space, x: Tensor, gradient: Tensor, curve: Map, krylov: Krylov) -> None:
        self.curve, self.local = curve, ProjectedFace(space.project, x, gradient, curve, space.size_at(x))
        operator = Operator(functools.partial(self.local.operator, curve=curve))
        super().__init__(operator, krylov, torch.ones_like(x), self.local.drift / self.local.tau)

    def tangent(self, vector: Tensor) -> Tensor:
        return self.local.tangent(vector)

    def solve(self, rhs: Tensor, accuracy: float) -> Solved:
        solved = super().solve(rhs, accuracy)
        return solved._replace(x=self.tangent(solved.x), direction=self.tangent(solved.direction))

    def unbalanced(self, x: Tensor, rest: Tensor) -> Tensor:
        return self.tangent(rest + x / self.local.tau) - x / self.local.tau

    def carried(self, x: Tensor, old: Space, new: Space) -> Tensor:
        return new.project(self.local.ahead.detach())

    def boundary_term(self, shift: Tensor) -> Tensor:
        return shift / self.local.tau

    def newton_step(self, accuracy: float) -> Solved:
        """The semi-smooth Newton step towards x = project(x + tau gradient)."""
        solved = self.solve(self.uphill + self.curve(self.local.drift), accuracy)
        return solved._replace(x=solved.x + self.local.drift)


def face_of(space: Space, x: Tensor, gradient: Tensor, curve: Map, krylov: Krylov, moving: Tensor | None) -> Face:
    """`curve` is the Hessian's product. Of a box, only the `moving` entries count, if they are given."""
    if space.projection is not None:
        return CurvedFace(space, x, gradient, curve, krylov)
    free = space.free_at(x, gradient)
    if moving is not None:
        free = moving if free is None else free & moving
    if free is None:
        return Interior(Operator(lambda vector: -curve(vector)), krylov, gradient)
    mask = free.to(x)
    return Face(Operator(lambda vector: -mask * curve(mask * vector)), krylov, mask, gradient * mask)
