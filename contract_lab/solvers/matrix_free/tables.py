"""A table of wages, in Grossman and Hart's two steps: the cheapest table for an action, then the best action.

With the action held, each wage touches only its neighbours, so the Hessian is all but diagonal. Newton's step then
gets every wage right, however unlikely its outcome.
"""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.claims import End
from contract_lab.forms.large.curvature import FINE, Curvature
from contract_lab.forms.large.lane import Lane
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.numerics.batched import finite
from contract_lab.numerics.diagonal_qp import DiagonalProgram
from contract_lab.numerics.lbfgs import Memory, quasi_newton_climb
from contract_lab.numerics.line_search import line_search
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.numerics.vectors import peak, probe
from contract_lab.solvers.matrix_free.runs import MET, ROUGH, ROW_MARGIN, STEP_MARGIN, Run, finished

BAND = 4  # entries this far apart must not interact
TABLE_STEPS, ACTION_STEPS = 40, 40
TABLE_STIFFNESS = 1e3  # of the penalties: each step gains three digits in the rows
FAINT_WEIGHT = 1e-10  # share of the heaviest entry's weight below which an entry's step does not hold up the end
CHEAP = 1e-6  # and the least share that counts in a penalty, or a row on unlikely outcomes would take ages to bind
ROOT_FALL = 0.25  # a root falls at most to this share of itself, or to its square: a logarithm punishes overshooting
DEAR = 1e8  # rows that weigh this much more than u1 itself cannot be met: their multipliers are running away
SLOW_STEPS = 8  # in which the shortfall must halve, or the action is out of reach


def is_banded(stage: Stage, a: Tensor, x: Tensor) -> bool:
    """Whether the entries of the contract interact only with their neighbours."""
    lane, place = stage.lane, torch.arange(len(x), device=x.device) % (2 * BAND)
    extras = torch.ones_like(a), a.new_ones(1)
    product = lane.second_order(a, x, lane.weights(1.0, 0.5), stage.agent.weighted_conditions, extras)[0]

    def reaches(first: int) -> bool:
        felt = product(torch.cat([0 * a, probe(x, 0) * (place == first)]))[lane.n :]
        return bool(felt[place == first + BAND].any())

    return len(x) > BAND and not any(map(reaches, range(BAND)))  # all, as a network has units that are dead


class Cheapest:
    """The best table for the action `x`, as a function of it: its slope is the pull, by the envelope theorem."""

    def __init__(self, stage: Stage, start: Iterate, accuracy: float) -> None:
        self.stage, self.x, self.accuracy = stage, start.a, accuracy
        self.at, self.missed, self.end, self.steps = _cheapest(stage, start, accuracy)
        self.value = self.at.value if self.missed <= max(accuracy, FINE) else math.nan
        self.gradient = self.at.pull()

    def rounding(self) -> float:
        return self.at.rounding() + self.accuracy**2 * abs(self.value)

    def moved(self, x: Tensor, accuracy: float) -> Cheapest:
        iterate = dataclasses.replace(self.at.iterate, multipliers=self.at.multipliers)
        return Cheapest(self.stage, iterate.aiming_at(x, self.stage), accuracy)


def solve_table(stage: Stage, start: Iterate, tolerance: float, known: Run | None) -> Run:
    """Any pins of `start` hold its action where it is."""
    space, trail, held = stage.lane.action, [], start.pins is not None and bool(start.pins.all())

    def note_step(point: Cheapest) -> bool:
        trail.append((point.x, point.at.x))
        return known is not None and space.distance(known.iterate.a, point.x) <= MET

    accuracy = tolerance / (STEP_MARGIN if held else 1) if tolerance >= ROUGH else tolerance / ROW_MARGIN
    point = Cheapest(stage, start if held else start.aiming_at(start.a, stage), accuracy)
    end, steps = point.end, point.steps
    if not held and math.isfinite(point.value):
        memory, most = Memory(space.size_at(start.a), start.stride), min(ACTION_STEPS, stage.lane.settings.outer_steps)
        point, stop, steps = quasi_newton_climb(space, point, memory, most, tolerance / STEP_MARGIN, note_step)
        end = End[stop.name]
        point.at.iterate = dataclasses.replace(point.at.iterate, stride=memory.stride)
    run = finished(point.at, point.missed, tolerance, end, steps, trail)
    return dataclasses.replace(
        run, met=known is not None and not held and space.distance(known.iterate.a, point.x) <= MET
    )


def _cheapest(stage: Stage, start: Iterate, accuracy: float) -> tuple[PrincipalAt, float, End, int]:
    """Newton's method on the augmented Lagrangian, with new multipliers after every step."""
    at = PrincipalAt(stage, dataclasses.replace(start, penalties=0 * start.multipliers), FINE * accuracy)
    caution, coupled, history = 0.1, True, [math.inf] * SLOW_STEPS
    for step in in_time(range(TABLE_STEPS)):
        if not math.isfinite(at.value + peak(at.gradient)):
            return at, math.inf, End.NON_FINITE, step
        bend, links = _band(at, coupled)
        coupled = bool(links.any()) or not at.multipliers.any()
        program, weights, missed = _program(at, bend, caution)
        direction, multipliers = map(at.x.new_tensor, program.solve_coupled(links.cpu().numpy()))
        length = peak(direction / stage.choice.size_at(at.x) * (weights > FAINT_WEIGHT * peak(weights)))
        if max(length, missed) <= max(accuracy, 100 * ROUNDING):
            return at.reweighed(multipliers, at.iterate.penalties), missed, End.STATIONARY, step
        penalised = at.reweighed(at.multipliers, at.x.new_tensor(program.penalties))
        taken = line_search(stage.choice, penalised, direction, at.accuracy, length < FINE)
        history.append(missed)
        dear = float(weights.sum()) > DEAR * (abs(at.u1) + float(abs(program.slope).sum()) * max(peak(at.x), 1.0))
        if taken is None or dear or missed > max(history[-1 - SLOW_STEPS] / 2, MET):
            return at, math.inf if dear else missed, End.STALLED, step
        there, share = taken.at, min(1.0, peak(taken.move) / (peak(direction) + TINY))
        caution = max(caution / 10, FAINT_WEIGHT) if share > 0.99 else min(10 * caution, 1.0)
        at = there.reweighed(at.multipliers.lerp(multipliers, share), at.iterate.penalties)
    return at, history[-1], End.BUDGET, TABLE_STEPS


def _band(at: PrincipalAt, coupled: bool) -> tuple[Tensor, Tensor]:
    """The sizes of the Hessian's row sums [m], and its links between neighbours [m - 1], from three products."""
    curvature, place = Curvature(at, FINE), torch.arange(len(at.x), device=at.x.device)

    def product(vector: Tensor) -> Tensor:
        return -finite(curvature.along(torch.cat([0 * at.a, vector.to(at.x)]), False))

    if not coupled:
        return product(torch.ones_like(at.x)).abs(), 0 * at.x[1:]
    colours = torch.stack([product(place % 3 == colour) for colour in range(3)])
    sums, links = colours.sum(0), colours[place[1:] % 3, place[:-1]]
    return sums.abs(), links.clamp_min(0) * (sums[1:] > links) * (sums[:-1] > links)


def _program(at: PrincipalAt, row_sums: Tensor, caution: float) -> tuple[DiagonalProgram, Tensor, float]:
    """Newton's program, each entry's weight in u1, and the shortfall. `caution` shortens a linear entry's step."""
    size, (slope, jacobian) = at.stage.choice.size_at(at.x), at.separate_gradients()
    gross = (slope.abs() + at.multipliers.abs() @ jacobian.abs()) * size
    bend = row_sums * size**2
    weights = bend + caution * gross + TINY**0.5
    softness = (jacobian * size).square() @ (1 / (bend + gross + CHEAP * peak(gross) + TINY**0.5))
    reach = (jacobian * size).abs().sum(1) + at.rows.abs() + TINY**0.25
    missed = peak(torch.where(at.equal | (at.multipliers > 0), at.rows, at.rows.clamp_max(0)) / reach)
    penalties = TABLE_STIFFNESS / (softness + (CHEAP * reach) ** 2 / (peak(gross) + TINY))
    parts = slope, weights / size**2, *_limits(at.stage.lane, at.x, size), at.rows, jacobian, at.multipliers, penalties
    return DiagonalProgram(*(x.cpu().numpy() for x in (*parts, at.equal))), bend + gross, missed


def _limits(lane: Lane, x: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    bounds = lane.contract.bounds
    lowest = bounds.lower
    if lane.roots.contract is not None:
        lowest = torch.where(
            lane.roots.contract, torch.maximum(lowest, x * (x / bounds.scale).clamp_max(ROOT_FALL)), lowest
        )
    return torch.maximum(lowest - x, -size), torch.minimum(bounds.upper - x, size)
