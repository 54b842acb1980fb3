"""Linear systems known only by their products: CG that grows stronger when it must, and GMRES."""

from __future__ import annotations

import collections
import math

import torch
from torch import Tensor

from contract_lab.numerics.batched import eigh
from contract_lab.numerics.cg import Operator, Solved
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import Map, dot, peak, probe

PLAIN_STEPS = 50  # after these, a preconditioner is worth what it costs
STALE_STEPS = 15  # and after these, one that was made for an earlier system is made again
UNEVEN = 100.0  # ratio of rows' norms beyond what a few noisy probes could show by chance
WRITTEN_OUT = 256  # most unknowns of a system that is factored when CG fails on it
SMALLEST_RESIDUAL = 1e-14  # that float64 lets CG reach
RESTART = 40  # directions that GMRES keeps in memory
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


def gmres(product: Map, rhs: Tensor, steps: int, relative: float, start: Tensor | None = None) -> Tensor:
    """Solve product(x) = rhs, which need not be symmetric, to a `relative` residual."""
    from scipy.sparse import linalg

    def apply(vector: object) -> object:
        return product(torch.as_tensor(vector, device=rhs.device).reshape(len(rhs))).cpu().numpy()

    found, _ = linalg.gmres(
        linalg.LinearOperator((len(rhs), len(rhs)), apply, dtype=float),
        rhs.nan_to_num(0, 0, 0).cpu().numpy(),
        None if start is None else start.cpu().numpy(),
        rtol=max(relative, 100 * SMALLEST_RESIDUAL),
        restart=RESTART,
        maxiter=math.ceil(steps / RESTART),
    )
    return torch.as_tensor(found, device=rhs.device)
