"""The principal's objective to second order: Hessian products, and the scales that a few of them reveal."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT
from contract_lab.numerics.batched import finite
from contract_lab.numerics.cg import Operator
from contract_lab.numerics.faces import Face, face_of
from contract_lab.numerics.krylov import NIL, Krylov
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.numerics.vectors import peak, probe
from contract_lab.solvers.matrix_free.principal import PrincipalAt, Rival

PRINCIPAL_RESIDUAL = 1e-5  # to which an ill-conditioned Newton system of the principal's is solved
FINE, COARSE = 1e-7, 1e-2  # accuracy of the solves inside a product: below that residual, or for a rough estimate
PROBES = 3
PROBE_NOISE = 3.0  # factor by which so few probes may misjudge a row's norm
INSENSITIVE = 1e-3  # a row that the contract cannot move now is taken to move by this share of its reach
PIN_SOFTNESS = 0.1  # pins are many, and each stiff one would slow the climb


class Curvature:
    """Products with the Hessian of the objective in the principal's choice."""

    def __init__(self, at: PrincipalAt, accuracy: float) -> None:
        self.at, self.accuracy, self.n = at, accuracy, at.stage.lane.n
        lane, weights, adjoint = at.stage.lane, at.output_weights(1.0, at.multipliers), at.iterate.adjoint
        if at.response is None or adjoint is None:
            maps = lane.second_order(at.a, at.contract, weights, lambda a, *_: a.new_zeros(()), ())
        else:
            extras = at.response.condition_weights(at.in_a, adjoint)
            maps = lane.second_order(at.a, at.contract, weights, at.stage.agent.weighted_conditions, extras)
        self.of_slopes, self.of_outputs = maps
        self.stiffness = at.iterate.penalties * (at.equal | (at.multipliers > 0))
        self.binds = bool(self.stiffness.any())
        pairs = zip(at.rivals, at.rival_weights(at.multipliers), strict=True)
        self.rivals = [(rival, weight, self._rival_map(rival)) for rival, weight in pairs if weight]

    def _rival_map(self, rival: Rival) -> Operator:
        stage, a = self.at.stage, rival.response.x
        term, extras = stage.agent.weighted_conditions, (torch.zeros_like(a), a.new_ones(1))
        return stage.lane.second_order(a, self.at.contract, stage.lane.weights(0.0, 1.0), term, extras)[0]

    def move(self, direction: Tensor) -> Tensor:
        """How the action and the contract change together."""
        response = self.at.response
        if response is None or self.at.stage.joint:
            return direction
        return torch.cat([response.solve(response.from_contract(direction), self.accuracy), direction])

    def row_changes(self, move: Tensor, if_pinned: bool = False) -> Tensor:
        """`if_pinned` gives a free action's row the push that it would feel if it were pinned."""
        at, (in_a, in_contract), outputs = self.at, move.tensor_split([self.n]), self.of_outputs(move)
        changes = [outputs[FIRST_CONSTRAINT:], *(outputs[AGENT, None] - r.in_contract @ in_contract for r in at.rivals)]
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
        for rival, weight, of_slopes in self.rivals:
            shift = rival.response.solve(rival.response.from_contract(direction) * rival.tracked, self.accuracy)
            in_contract = in_contract - weight * of_slopes(torch.cat([shift, direction]))[self.n :]
        return at.through_response(in_a, in_contract, pinned, self.accuracy)[0]


class Metric(NamedTuple):
    """Scales that make the problem's units irrelevant."""

    root: Tensor  # [m] a move of one entry by this much changes u1 by about 1: the root of the inverse diagonal
    matters: Tensor  # [m] entries that u1 feels at all
    stakes: float  # how much u1 changes over a step of one size
    reach: Tensor  # [rows] the same for each row
    softness: Tensor  # [rows] a penalty of 1 / softness curves the objective about as much as u1 does


def measure(curvature: Curvature, probes: int = PROBES) -> Metric:
    at = curvature.at
    size = at.stage.choice.size_at(at.x)
    moves = [curvature.move(size * probe(size, index).sign()) for index in range(probes)]
    bend = sum(curvature.along(move, False).square() for move in moves) / probes
    weights = finite((bend**0.5 + at.gross_slopes()) * size)
    matters, stakes = weights > NIL * peak(weights), float(weights.sum())
    typical = float(weights[matters].mean()) if matters.any() else 1.0
    weights = torch.where(matters, weights, typical)
    if not at.stage.lane.is_wide:  # whose Hessian is nearly diagonal, so that its probes have little noise
        weights = weights.log().mean().exp().clamp(weights / PROBE_NOISE, weights * PROBE_NOISE)
    root = size * weights.rsqrt()
    reach, softness = _row_scales(curvature, size, root, typical) if len(at.rows) else (at.rows, at.rows)
    return Metric(root, matters, stakes + TINY, reach, softness)


def _row_scales(curvature: Curvature, size: Tensor, root: Tensor, typical: float) -> tuple[Tensor, Tensor]:
    at = curvature.at

    def mean_square(lengths: Tensor) -> Tensor:
        moves = [curvature.move(lengths * probe(size, index)) for index in range(PROBES)]
        return finite(torch.stack([curvature.row_changes(move, True) for move in moves])).square().mean(0)

    action_alone = torch.cat([at.stage.lane.action.size_at(at.a) * probe(at.a, PROBES), 0 * at.contract])
    reach = (mean_square(size) + finite(curvature.row_changes(action_alone)).square()).sqrt()
    reach = reach + INSENSITIVE * at.rows.abs() + TINY**0.25
    softness = mean_square(root) + (INSENSITIVE * reach) ** 2 / typical
    if not at.stage.lane.is_wide:
        softness[at.iterate.first_pin :] /= PIN_SOFTNESS
    return reach, softness


def shortfall(at: PrincipalAt, metric: Metric | None) -> float:
    """The distance from feasibility and from complementary slackness, beyond rounding."""
    if metric is None or not len(at.rows):
        return 0.0
    missed = torch.where(at.equal | (at.multipliers > 0), at.rows.abs(), -at.rows)
    missed[: at.iterate.first_pin] -= 4 * ROUNDING * at.outputs.values[AGENT].abs()
    return peak((missed / metric.reach).clamp_min(0))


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


def newton_point(at: PrincipalAt, metric: Metric) -> NewtonPoint:
    scaling = metric.root**2 if at.stage.choice.projection is None else None
    return NewtonPoint(at, Krylov(at.stage.lane.settings.cg_steps, PRINCIPAL_RESIDUAL, scaling))
