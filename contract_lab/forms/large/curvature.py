"""The principal's objective to second order: products with its Hessian, and Newton's system."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from contract_lab.forms.large.program import PrincipalAt, TrackedDeviation
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT
from contract_lab.numerics.cg import Operator
from contract_lab.numerics.faces import Face, face_of
from contract_lab.numerics.krylov import Krylov

PRINCIPAL_RESIDUAL = 1e-5  # to which an ill-conditioned Newton system of the principal's is solved
FINE, COARSE = 1e-7, 1e-2  # accuracy of the solves inside a product: below that residual, or for a rough estimate


class Curvature:
    """Products with the Hessian of the objective in the principal's choice."""

    def __init__(self, at: PrincipalAt, accuracy: float) -> None:
        self.at, self.accuracy, self.n = at, accuracy, at.stage.lane.n
        self.of_slopes = at.second_order()[0]
        self.stiffness = at.iterate.penalties * (at.equal | (at.multipliers > 0))
        self.binds = bool(self.stiffness.any())
        pairs = zip(at.deviations, at.deviation_weights(at.multipliers), strict=True)
        self.deviations = [(deviation, weight, self._deviation_map(deviation)) for deviation, weight in pairs if weight]

    def _deviation_map(self, deviation: TrackedDeviation) -> Operator:
        stage, a = self.at.stage, deviation.response.x
        term, extras = stage.agent.weighted_conditions, (torch.zeros_like(a), a.new_ones(1))
        return stage.lane.second_order(a, self.at.contract, stage.lane.weights(0.0, 1.0), term, extras)[0]

    def move(self, direction: Tensor) -> Tensor:
        """How the action and the contract change together."""
        response = self.at.response
        if self.at.stage.joint:
            return direction
        if response is None:
            return torch.cat([torch.zeros_like(self.at.a), direction])
        return torch.cat([response.solve(response.from_contract(direction), self.accuracy), direction])

    def row_changes(self, move: Tensor, if_pinned: bool = False) -> Tensor:
        """`if_pinned` gives a free action's row the push that it would feel if it were pinned."""
        at, (in_a, in_contract) = self.at, move.tensor_split([self.n])
        outputs = at.second_order()[1](move) if at.iterate.first_pin else move.new_zeros(FIRST_CONSTRAINT)
        changes = [
            outputs[FIRST_CONSTRAINT:],
            *(outputs[AGENT, None] - r.in_contract @ in_contract for r in at.deviations),
        ]
        if at.iterate.pins is not None and at.response is not None:
            pins, push = at.iterate.pins, at.response.from_contract(in_contract)
            change = pins * (at.response.along(in_a) + push)
            changes.append(torch.where(pins == 0, push, change) if if_pinned else change)
        return torch.cat(changes)

    def times(self, direction: Tensor) -> Tensor:
        return self.along(self.move(direction), self.binds)

    def along(self, move: Tensor, with_penalties: bool) -> Tensor:
        at, direction, pinned = self.at, move[self.n :], None
        in_a, in_contract = self.of_slopes(move).tensor_split([self.n])
        if with_penalties:
            more_a, more_contract, pinned = at.pull_back(0.0, -self.stiffness * self.row_changes(move))
            in_a, in_contract = in_a + more_a, in_contract + more_contract
        for deviation, weight, of_slopes in self.deviations:
            shift = deviation.response.solve(
                deviation.response.from_contract(direction) * deviation.tracked, self.accuracy
            )
            in_contract = in_contract - weight * of_slopes(torch.cat([shift, direction]))[self.n :]
        return at.through_response(in_a, in_contract, pinned, self.accuracy)[0]


class NewtonPoint:
    """`at` with the face on which Newton's method solves. `damping` is added to each entry's curvature, per size."""

    def __init__(
        self,
        at: PrincipalAt,
        krylov: Krylov,
        accuracy: float = FINE,
        damping: float = 0.0,
        moving: Tensor | None = None,
    ) -> None:
        self.at, self.krylov, self.accuracy, self.damping, self.moving = at, krylov, accuracy, damping, moving
        self.x, self.value, self.gradient = at.x, at.value, at.gradient

    def rounding(self) -> float:
        return self.at.rounding()

    def moved(self, x: Tensor, accuracy: float) -> NewtonPoint:
        return NewtonPoint(self.at.moved(x, accuracy), self.krylov, self.accuracy, self.damping)

    @functools.cached_property
    def face(self) -> Face:
        space, curve = self.at.stage.choice, Curvature(self.at, self.accuracy).times
        added = self.damping / space.size_at(self.x) ** 2 if self.damping else None

        def damped(direction: Tensor) -> Tensor:
            return curve(direction) if added is None else curve(direction) - added * direction

        return face_of(space, self.x, self.gradient, damped, self.krylov, self.moving)


def newton_point(at: PrincipalAt, root: Tensor) -> NewtonPoint:
    """`root` is near the root of the inverse diagonal of the Hessian."""
    scaling = root**2 if at.stage.choice.projection is None else None
    return NewtonPoint(at, Krylov(at.stage.lane.settings.cg_steps, PRINCIPAL_RESIDUAL, scaling))
