"""Choose task by task between two local optima."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from contract_lab.forms.large.program import Iterate, Stage
from contract_lab.numerics.attribution import attributed
from contract_lab.numerics.batched import finite
from contract_lab.numerics.vectors import dot, probe
from contract_lab.solvers.matrix_free.runs import Run

MIXED_SHARES = (1.0, 0.25, 0.0)  # of the entries that promise a gain, tried in turn; 0 is the best one alone


def mixtures(stage: Stage, best: Run, second: Run, tolerance: float, related: bool) -> Iterator[Iterate]:
    """`best` with the entries of `second` that promise a gain, and the actions that those entries move.

    `related` runs differ by the bounds that hold their actions, and elsewhere only by what follows from that.
    """
    one, other, space = best.iterate, second.iterate, stage.lane.action
    if stage.lane.m == 1 or not space.distance(one.a, other.a) > tolerance:
        return
    move, middle = other.x - one.x, stage.agent.at(one.a.lerp(other.a, 0.5), one.x.lerp(other.x, 0.5))
    in_a, in_x = _gains_on_the_way(stage, one, other, best.slack)
    # Each action's gain goes to the entries that moved it, in proportion to their push on its marginal utility.
    push = middle.from_contract(move)
    gains = finite(in_x + move * middle.to_contract(finite(in_a / push)))
    promising = (gains > best.slack) & (move.abs() > tolerance * stage.choice.size_at(one.x))
    if related:
        promising &= middle.to_contract(probe(push, 0) * (space.sides(one.a) != space.sides(other.a))) != 0
    order = gains.masked_fill(~promising, -math.inf).argsort(descending=True)
    for count in (
        dict.fromkeys(max(1, int(share * promising.sum())) for share in MIXED_SHARES) if promising.any() else ()
    ):
        taken = torch.zeros_like(promising).index_fill_(0, order[:count], True)
        moved = middle.from_contract(move * taken).abs() > push.abs() / 2
        theirs, ours = (0 * push if run.pins is None else run.pins for run in (other, one))
        pins = torch.where(moved, theirs, ours)
        start = one.with_pins(pins if pins.any() else None, space.project(torch.where(moved, other.a, one.a)))
        yield dataclasses.replace(start, x=stage.choice.project(torch.where(taken, other.x, one.x)))


def _gains_on_the_way(stage: Stage, one: Iterate, other: Iterate, slack: float) -> tuple[Tensor, Tensor]:
    """What each action and each entry adds to the first run's Lagrangian, along the line to the second.

    The parts sum to the whole difference, and in a model of separate tasks they are exactly each task's own.
    """
    lane, count = stage.lane, len(stage.lane.model.equalities)
    weights = lane.weights(1.0, 0.0, one.multipliers[:count])
    stays = lane.action.sides(one.a) == lane.action.sides(other.a)
    adjoint = 0 * one.a if one.adjoint is None else one.adjoint * stays

    def lagrangian(z: Tensor) -> float:
        a, x = z.tensor_split([lane.n])
        return dot(weights, lane.outputs(a, x).values) + dot(adjoint, stage.agent.at(a, x).gradient)

    def slopes_at(z: Tensor) -> Tensor:
        a, x = z.tensor_split([lane.n])
        outputs, conditions = lane.outputs(a, x), stage.agent.at(a, x)
        in_a = outputs.in_action(weights) + conditions.to_action(adjoint)
        return torch.cat([in_a, outputs.in_contract(weights) + conditions.to_contract(adjoint)])

    parts = attributed(lagrangian, slopes_at, torch.cat([one.a, one.x]), torch.cat([other.a, other.x]), slack)
    return parts[: lane.n], parts[lane.n :]
