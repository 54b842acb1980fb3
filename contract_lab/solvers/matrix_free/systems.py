"""Newton's systems: conjugate gradients that grow stronger when they must, on the free face of a space."""

from __future__ import annotations

import collections
import functools
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.kernels.fused.operators import Operator, Solved
from contract_lab.numerics.batched import eigh
from contract_lab.numerics.tolerances import TINY
from contract_lab.solvers.implicit import Map, ProjectedFace
from contract_lab.solvers.matrix_free.space import Space, dot, peak, probe, unblocked

PLAIN_STEPS = 50  # after these, a preconditioner is worth what it costs
STALE_STEPS = 15  # and after these, one that was made for an earlier system is made again
UNEVEN = 100.0  # ratio of rows' norms beyond what a few noisy probes could show by chance
WRITTEN_OUT = 256  # most unknowns of a system that is factored when CG fails on it
SMALLEST_RESIDUAL = 1e-14  # that float64 lets CG reach
NIL = 1e-13  # share of the largest curvature that is only rounding


class Krylov:
    """Solves a series of similar symmetric systems, and remembers how hard they are."""

    def __init__(self, steps: int, finest: float, scaling: Tensor | None = None) -> None:
        """`finest` is the residual that the products' own errors allow; `scaling` is near the inverse diagonal."""
        self.steps, self.finest, self.scaling, self.rescales = steps, finest, scaling, scaling is None
        self.hard = self.factored = False
        self.curvatures: collections.deque[float] = collections.deque(maxlen=8)
        self.prepared_for: Operator | None = None
        self.factors: tuple[Tensor, Tensor] | None = None

    @property
    def spread(self) -> float:
        """Of the curvatures met lately: by this much a relative residual may understate the error."""
        return max(self.curvatures) / min(self.curvatures) if self.curvatures else 1.0

    def foretold(self, rhs: float) -> float:
        """The size of the solution for a right-hand side of this size, by the curvatures met; infinite if unknown."""
        return rhs / min(self.curvatures) if self.curvatures and not self.hard else torch.inf if rhs else 0.0

    def solve(self, operator: Operator, rhs: Tensor, accuracy: float) -> Solved:
        """To a relative error of about `accuracy`."""
        goal = max(accuracy / self.spread, min(accuracy, self.finest), SMALLEST_RESIDUAL)
        if not self.hard:
            solved = operator.solve(rhs, min(self.steps, PLAIN_STEPS), goal, self.scaling)
            if not solved.residual > goal or solved.indefinite or self.steps <= PLAIN_STEPS:
                self.hard = self.rescales and self.scaling is not None and solved.steps > STALE_STEPS
                return self._noted(rhs, solved)
        # In a hard system a loose residual hides a large error, and a tight one costs little more.
        solved = self._solve_hard(operator, rhs, min(goal, self.finest))
        self.hard = self.factored or solved.steps > PLAIN_STEPS
        return solved if self.hard else self._noted(rhs, solved)

    def _noted(self, rhs: Tensor, solved: Solved) -> Solved:
        work, length = dot(rhs, solved.x), dot(solved.x, solved.x)
        if work > TINY and TINY < length < work / TINY and not solved.indefinite:
            self.curvatures.append(work / length)
        return solved

    def _solve_hard(self, operator: Operator, rhs: Tensor, goal: float) -> Solved:
        if operator is not self.prepared_for:
            self.prepared_for, self.factors = operator, None
            self.scaling = _inverse_row_norms(operator, rhs) if self.rescales else self.scaling
        small = len(rhs) <= min(WRITTEN_OUT, self.steps)
        if not self.factored:
            solved = operator.solve(rhs, min(self.steps, 2 * len(rhs)) if small else self.steps, goal, self.scaling)
            if not (small and solved.residual > goal) or solved.indefinite:
                return solved
            self.factored = True
        return self._solve_factored(operator, rhs)

    def _solve_factored(self, operator: Operator, rhs: Tensor) -> Solved:
        """By eigenvectors. Curvatures count by their size, so the result leads uphill; flat directions are left out."""
        root = torch.ones_like(rhs) if self.scaling is None else self.scaling.sqrt()
        if self.factors is None:
            matrix = torch.stack([operator(column) for column in torch.diag(root)]) * root
            self.factors = eigh((matrix + matrix.T) / 2)
        values, vectors = self.factors
        self.factored = not float(values.min()) > peak(values) / UNEVEN  # or CG will do for the next
        parts, curved = (root * rhs) @ vectors, values.abs() > NIL * peak(values)
        x = root * (vectors @ torch.where(curved, parts / values.abs(), 0.0))
        unsolved = torch.where(curved & (values > 0), 0.0, parts)
        residual = float(unsolved.norm() / (parts.norm() + TINY))
        return Solved(x, residual, residual > self.finest, root * (vectors @ unsolved), len(rhs))


def _inverse_row_norms(operator: Operator, like: Tensor) -> Tensor | None:
    norms = torch.stack([operator(probe(like, index).sign()) for index in range(4)]).square().sum(0).sqrt()
    top = peak(norms) + TINY
    norms = torch.where(norms > NIL * top, norms, top)
    return top / norms if top > UNEVEN * float(norms.min()) else None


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

    def newton_step(self, accuracy: float) -> Solved:
        """The semi-smooth Newton step towards x = project(x + tau gradient)."""
        solved = self.solve(self.uphill + self.curve(self.local.drift), accuracy)
        return solved._replace(x=solved.x + self.local.drift)


def face_of(space: Space, x: Tensor, gradient: Tensor, curve: Map, krylov: Krylov, moving: Tensor | None) -> Face:
    """`curve` is the Hessian's product. Of a box, only the `moving` entries count, if they are given."""
    if space.projection is not None:
        return CurvedFace(space, x, gradient, curve, krylov)
    free = unblocked(x, gradient, space.bounds.lower, space.bounds.upper)
    free = (free if moving is None else free & moving).to(x)
    return Face(Operator(lambda vector: -free * curve(free * vector)), krylov, free, gradient * free)
