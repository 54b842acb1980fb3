"""Is the contract a feasible, stationary point of the principal's problem, and what holds it there?"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.numerics.batched import eigh, gain_slack, join, largest, take, times, where_true
from contract_lab.numerics.boxes import bound_side, remoteness
from contract_lab.numerics.tolerances import FAR, NEGLIGIBLE, NO_RELIEF, REMOTE, ROUNDING, TINY
from contract_lab.solvers.dense.expansion import Expansion, Task, expand, joint_bounds, off_the_crest
from contract_lab.solvers.dense.kinks import across_wall
from contract_lab.solvers.dense.local import at_a_kink
from contract_lab.solvers.dense.step import PRESSING, Step, plan_step, u1_rounding, violation

FLAT = 1e-8  # curvature, relative to the terms that make it up, below which a direction is flat
FLAT_DAMPING = 0.1  # curvature lent to a flat direction, so that a step along it measures the slope that is left
RULE_DAMPING = 1e-4  # the same when two rules are compared, so that their last digits do not read as a long move
WIDEST_ALLOWED = 1e-5  # however many digits a large constant takes from float64
TIGHT = 1e-7  # distance from a limit within which the certificate lists it


class Optimality(NamedTuple):
    """Each field is [rows]."""

    stationarity: Tensor
    move: Tensor  # the same with flat directions damped, and what the step leaves infeasible
    allowed: Tensor
    violation: Tensor  # of any row, the agent's own conditions included


class Shape(NamedTuple):
    flat: Tensor  # [rows, D] which directions leave u1 as it is
    directions: Tensor  # [rows, D, m]
    huge: Tensor  # [rows] the contract is so large that the agent's response to it proves nothing
    escapes: Tensor  # [rows]


class Multipliers(NamedTuple):
    """In the problem's own units: what u1 gains for each unit by which a limit is relaxed."""

    of_bounds: Tensor  # [rows, D]
    of_rows: Tensor  # [rows, limits] the rivals', the constraints' and the walls'
    tight: Tensor  # [rows, limits]
    presses: Tensor  # [rows, limits]


def measure_optimality(task: Task, at: Expansion, guess: Tensor) -> tuple[Step, Tensor, Optimality]:
    """One more Newton step from the solver's multipliers, whether it is adrift, and its length.

    A step is adrift if it is long and gains nothing. It runs along a flat direction, and is measured again, damped.
    """
    bounds, radius, tolerance = joint_bounds(task, at.point), torch.ones_like(at.u1.value), task.settings.tolerance
    step = plan_step(at, bounds, guess, radius)
    if ((step.multipliers.sign() != guess.sign()) & (largest(step.move) > NEGLIGIBLE * tolerance)[:, None]).any():
        step = plan_step(at, bounds, step.multipliers, radius)
    length = largest(step.move)
    move = length + step.leftover
    if (move > tolerance).any() and task.oracle.model.problem.noise is not None:
        damped = plan_step(at, bounds, step.multipliers, radius, floor=RULE_DAMPING)
        move = torch.where(move > tolerance, largest(damped.move) + damped.leftover, move)
    no_gain = 4 * u1_rounding(at) + NEGLIGIBLE * gain_slack(at.u1.value, step.stakes)
    adrift = (length > tolerance) & (step.gain.abs() * step.worth <= no_gain)
    if adrift.any():
        inside_radius = (step.move.abs() < 1).all(1, keepdim=True)
        damped = plan_step(at, bounds, step.multipliers * inside_radius, radius, floor=FLAT_DAMPING)
        length = torch.where(adrift, largest(damped.move), length)
        step = step._replace(multipliers=torch.where(adrift[:, None], damped.multipliers, step.multipliers))
    missed = violation(at, step.row_scale).amax(1)
    return step, adrift, Optimality(length, move, _allowed_distance(at, step, tolerance), missed)


def is_least_infeasible(at: Expansion, step: Step) -> Tensor:
    """[rows] whether the rows cannot all be met here, and no step would bring them noticeably nearer."""
    return step.blocked & (step.leftover >= (1 - NO_RELIEF) * violation(at, step.row_scale).sum(1)) & ~at.on_ridge


def _allowed_distance(at: Expansion, step: Step, tolerance: float) -> Tensor:
    """The tolerance, widened where a large constant in a utility leaves float64 fewer digits."""
    n = at.point.piece.shape[1]
    lost = ROUNDING * at.u1.value.abs() / step.worth
    lost = lost + ROUNDING * at.u2.value.abs() / (step.row_scale[:, :n] * at.size[:, :n]).amax(1)
    return lost.nan_to_num(0.0).clamp(tolerance, max(tolerance, WIDEST_ALLOWED))


def gains_across_a_kink(task: Task, at: Expansion, step: Step) -> Tensor:
    """[rows] whether u1 rises on the other side of a wall, or where an action leaves its bound or its crest."""
    point, n, count = at.point, task.oracle.batch.n, at.point.walls.shape[1]
    flip = at_a_kink(task, at, step)
    flipping = where_true(flip.any(1))
    crossing, place = (step.of_rows[:, step.of_rows.shape[1] - count :].abs() > PRESSING).nonzero().unbind(1)
    rows, gains = torch.cat([flipping, crossing]), torch.zeros_like(at.concave)
    if len(rows):
        side = bound_side(task.oracle.batch.action[point.lanes], point.z[:, :n])
        flipped = take(point._replace(piece=torch.where(flip, side - point.piece, point.piece)), flipping)
        there = expand(task, join(flipped, across_wall(task, take(point, crossing), place)))
        gains[rows[_rises(task, there, step.multipliers[rows])]] = True
    leaving = where_true(at.on_crest & (step.of_rows[:, 1].abs() > PRESSING) & task.agent_responds)
    if len(leaving):
        gains[leaving] |= _rises(task, off_the_crest(take(at, leaving)), step.multipliers[leaving])
    return gains


def _rises(task: Task, there: Expansion, guess: Tensor) -> Tensor:
    beyond, _, found = measure_optimality(task, there, guess)
    rises = beyond.gain * beyond.worth > gain_slack(there.u1.value, beyond.stakes) + found.allowed**2 * beyond.worth
    return rises & ~beyond.blocked & (found.stationarity > found.allowed)


def measure_shape(task: Task, at: Expansion, step: Step, adrift: Tensor) -> Shape:
    """Curvature of the principal's objective along the directions that keep the binding limits."""
    n, count = task.oracle.batch.n, at.size.shape[1]
    across = torch.eye(count).to(at.size) - step.tangent
    values, vectors = eigh(step.tangent @ step.hessian @ step.tangent - across / RULE_DAMPING)
    directions = vectors.mT
    pull = (directions.abs() * (at.u1.gradient * at.size).abs()[:, None]).sum(2) / step.worth[:, None]
    terms = (times(step.hessian_terms[:, None], directions.abs()) * directions.abs()).sum(2) + pull
    flat = values.abs() <= FLAT * (terms + NEGLIGIBLE)
    flat |= adrift[:, None] & (values.abs() <= values.abs().amin(1, keepdim=True))
    moves = (directions * at.size[:, None])[..., n:]
    remote = remoteness(task.oracle.batch.contract[at.point.lanes], at.point.z[:, n:])
    saturated = (remote > REMOTE) & (step.worth <= ROUNDING * at.u1.value.abs() + 2 * TINY)
    return Shape(
        flat=flat & (largest(directions[..., n:]) > NEGLIGIBLE),
        directions=moves / (moves.norm(dim=2, keepdim=True) + TINY),
        huge=remote > FAR**0.5,
        escapes=(remote > FAR) | saturated,
    )


def in_own_units(task: Task, at: Expansion, step: Step) -> Multipliers:
    n, count = task.oracle.batch.n, at.size.shape[1]
    of_bounds = step.multipliers[:, :count].abs() * step.worth[:, None] / at.size
    of_rows = step.multipliers[:, count:] * step.worth[:, None] / step.row_scale
    tight = (at.rows.value.abs() <= TIGHT * step.row_scale + at.rounding) & (at.lower == 0)
    # A held action is fixed in the step, so its bound's value comes from the Lagrangian's slope.
    pressure = (at.u1.gradient + times(at.rows.gradient.mT, of_rows))[:, :n].abs()
    of_bounds = torch.cat([torch.where(at.point.piece != 0, pressure, of_bounds[:, :n]), of_bounds[:, n:]], 1)
    of_bounds = of_bounds.masked_fill(at.chart.curved & (of_bounds > 0), torch.inf)  # a root's slope there
    presses = step.multipliers[:, count + n + 1 :].abs() > PRESSING
    return Multipliers(of_bounds, of_rows[:, n + 1 :], tight[:, n + 1 :], presses)
