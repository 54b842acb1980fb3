"""Is the contract a feasible, stationary point of the principal's problem, and what holds it there?"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.dense.expansion import Expansion, expand, joint_bounds, u1_rounding
from contract_lab.forms.dense.sides import across_wall, at_a_kink, off_the_crest
from contract_lab.kernels.oracle import Oracle
from contract_lab.numerics.batched import gain_slack, join, largest, take, times, where_true
from contract_lab.numerics.boxes import bound_side, remoteness
from contract_lab.numerics.tolerances import FAR, NEGLIGIBLE, REMOTE, ROUNDING, TINY
from contract_lab.verify.stationarity import (
    LocalProgram,
    Stationarity,
    measure_curvatures,
    measure_stationarity,
    newton_step,
)

RULE_DAMPING = 1e-4  # curvature lent to flat directions, so that two rules' last digits do not read as a long move
WIDEST_ALLOWED = 1e-5  # however many digits a large constant takes from float64
LISTED_WITHIN = 1e-7  # distance from a limit within which the certificate lists it


class Optimality(NamedTuple):
    """Each field is [rows]."""

    stationarity: Tensor
    move: Tensor  # the same with flat directions damped, and what the step leaves infeasible
    allowed: Tensor
    violation: Tensor  # of any row, the agent's own conditions included
    least_infeasible: Tensor
    gains_across_a_kink: Tensor


class Shape(NamedTuple):
    flat: Tensor  # [rows, D] which directions leave u1 as it is
    directions: Tensor  # [rows, D, m]
    huge: Tensor  # [rows] the contract is so large that the agent's response to it proves nothing
    escapes: Tensor  # [rows]


class Multipliers(NamedTuple):
    """In the problem's own units: what u1 gains for each unit by which a limit is relaxed."""

    z: Tensor  # [rows, D] the point, with each entry that a bound holds set exactly on it
    of_bounds: Tensor  # [rows, D]
    of_rows: Tensor  # [rows, limits] the deviations', the constraints' and the walls'
    tight: Tensor  # [rows, limits]
    presses: Tensor  # [rows, limits]


def as_program(oracle: Oracle, at: Expansion) -> LocalProgram:
    """The principal's program, in the coordinates in which it is smooth."""
    bounds = joint_bounds(oracle, at.point)
    least, here, most = map(at.chart.coordinates, (bounds.lower, at.point.z, bounds.upper))
    return LocalProgram(
        value=at.u1.value,
        rounding=u1_rounding(at),
        gradient=at.u1.gradient,
        hessian=at.u1.hessian,
        rows=at.rows.value,
        row_rounding=at.rounding,
        row_gradients=at.rows.gradient,
        row_hessians=lambda multipliers: multipliers[..., None, None] * at.rows.hessian,
        lower=at.lower,
        upper=at.upper,
        to_lower=least - here,
        to_upper=most - here,
        size=at.size,
    )


def measure_optimality(
    oracle: Oracle, at: Expansion, program: LocalProgram, found: Stationarity, tolerance: float
) -> Optimality:
    """The test of stationarity, with what is particular to contracts: the rule of integration, and the kinks."""
    move = found.step.length + found.step.leftover
    if (move > tolerance).any() and oracle.model.problem.noise is not None:
        damped = newton_step(program, found.step.multipliers, RULE_DAMPING)
        move = torch.where(move > tolerance, damped.length + damped.leftover, move)
    return Optimality(
        stationarity=found.distance,
        move=move,
        allowed=_allowed_distance(at, found, tolerance),
        violation=found.violation,
        least_infeasible=found.least_infeasible & ~at.stuck_on_kink,
        gains_across_a_kink=_gains_across_a_kink(oracle, at, found, tolerance),
    )


def _allowed_distance(at: Expansion, found: Stationarity, tolerance: float) -> Tensor:
    """The tolerance, widened where a large constant in a utility leaves float64 fewer digits."""
    n, step = at.point.piece.shape[1], found.step
    lost = ROUNDING * at.u1.value.abs() / step.lagrangian_scale
    lost = lost + ROUNDING * at.u2.value.abs() / (step.row_scale[:, :n] * at.size[:, :n]).amax(1)
    return lost.nan_to_num(0.0).clamp(tolerance, max(tolerance, WIDEST_ALLOWED))


def _gains_across_a_kink(oracle: Oracle, at: Expansion, found: Stationarity, tolerance: float) -> Tensor:
    """[rows] whether u1 rises on the other side of a wall, or where an action leaves its bound or its crest."""
    point, n, hints = at.point, oracle.batch.n, found.step.multipliers
    active_rows = found.active[:, point.z.shape[1] :]
    flip = at_a_kink(oracle, at, hints)
    flipping = where_true(flip.any(1))
    crossing, place = active_rows[:, active_rows.shape[1] - point.walls.shape[1] :].nonzero().unbind(1)
    rows, gains = torch.cat([flipping, crossing]), torch.zeros_like(at.concave)
    if len(rows):
        side = bound_side(oracle.batch.action[point.lanes], point.z[:, :n])
        flipped = take(point._replace(piece=torch.where(flip, side - point.piece, point.piece)), flipping)
        there = expand(oracle, join(flipped, across_wall(oracle, take(point, crossing), place)))
        gains[rows[_rises(oracle, there, hints[rows], tolerance)]] = True
    leaving = where_true(at.on_crest & active_rows[:, 1] & (oracle.batch.target is None))
    if len(leaving):
        gains[leaving] |= _rises(oracle, off_the_crest(take(at, leaving)), hints[leaving], tolerance)
    return gains


def _rises(oracle: Oracle, there: Expansion, hints: Tensor, tolerance: float) -> Tensor:
    found = measure_stationarity(as_program(oracle, there), hints, tolerance)
    step, allowed = found.step, _allowed_distance(there, found, tolerance)
    rises = step.gain > gain_slack(there.u1.value, step.objective_scale) + allowed**2 * step.lagrangian_scale
    return rises & ~step.clashing & (found.distance > allowed)


def measure_shape(oracle: Oracle, at: Expansion, program: LocalProgram, found: Stationarity) -> Shape:
    """The directions of the contract along which u1 is flat, and whether the contract has run away."""
    n = oracle.batch.n
    directions, flat, _ = measure_curvatures(program, found)
    moves = (directions * at.size[:, None])[..., n:]
    remote = remoteness(oracle.batch.contract[at.point.lanes], at.point.z[:, n:])
    saturated = (remote > REMOTE) & (found.step.lagrangian_scale <= ROUNDING * at.u1.value.abs() + 2 * TINY)
    return Shape(
        flat=flat & (largest(directions[..., n:]) > NEGLIGIBLE),
        directions=moves / (moves.norm(dim=2, keepdim=True) + TINY),
        huge=remote > FAR**0.5,
        escapes=(remote > FAR) | saturated,
    )


def reported_multipliers(oracle: Oracle, at: Expansion, found: Stationarity) -> Multipliers:
    """Those that the certificate lists, which leaves out the rows that hold the agent at his peak."""
    n, count, of_bounds = at.point.piece.shape[1], at.size.shape[1], found.of_bounds.abs()
    tight = (at.rows.value.abs() <= LISTED_WITHIN * found.step.row_scale + at.rounding) & (at.lower == 0)
    # A held action is fixed in the step, so its bound's value comes from the Lagrangian's slope.
    pressure = (at.u1.gradient + times(at.rows.gradient.mT, found.of_rows))[:, :n].abs()
    of_bounds = torch.cat([torch.where(at.point.piece != 0, pressure, of_bounds[:, :n]), of_bounds[:, n:]], 1)
    of_bounds = of_bounds.masked_fill(at.chart.curved & (of_bounds > 0), torch.inf)  # a root's slope there
    z, presses = _on_binding_bounds(oracle, at, found), found.active[:, count + n + 1 :]
    return Multipliers(z, of_bounds, found.of_rows[:, n + 1 :], tight[:, n + 1 :], presses)


def _on_binding_bounds(oracle: Oracle, at: Expansion, found: Stationarity) -> Tensor:
    """[rows, D] an entry that a row ties to the others, as an action is tied, may stop a rounding error short."""
    z, bounds = at.point.z, joint_bounds(oracle, at.point)
    pressed = torch.where(found.of_bounds > 0, bounds.lower, bounds.upper)
    holds = found.active[:, : z.shape[1]] & ((z - pressed).abs() <= LISTED_WITHIN * at.size)
    return torch.where(holds, pressed, z)
