"""The judge's test of stationarity for small programs: how long is one more Newton step?

The program is to maximise f(x) over a box, subject to lower <= rows(x) <= upper. Variables are measured in their sizes,
rows by their steepest slopes and f by the Lagrangian's largest term, so no verdict depends on units. A solver's
multipliers only hint at the active set. The step comes from the shared routine for quadratic programs, and whatever it
leaves of the optimality conditions is worked out here and counts towards the distance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.numerics.batched import eigh, finite, gain_slack, largest, outer, spectral
from contract_lab.numerics.qp import SOFTNESS, Program, solve_program
from contract_lab.numerics.tolerances import NEGLIGIBLE, NO_RELIEF, ROUNDING, TINY

# These apply to the scaled program, whose entries are of order 1.
ACTIVE_MULTIPLIER = 1e-10  # above this a limit holds the optimum in place
CLASHING_MULTIPLIER = 1e5  # above this it comes from rows that cannot all hold, and from no trade-off
DISTANT_ROW = 1e6  # a row with no slope is put this far away, so that its value stays finite
DEPENDENT_ROWS = 1e-7  # singular value below which the active rows say the same thing twice
UNDAMPED = 1e-13  # least curvature along the active set, which keeps the step's program convex
DRIFT_DAMPING = 0.1  # curvature lent to a flat direction, so that a step along it measures the slope that is left
DAMPING_ACROSS = 1e-8  # the active set fixes the step across itself, so this only keeps the matrix regular
CURVATURE_CAP = 1e3  # for a variable on its bound, whose own curvature may be infinite
SET_APART = 1e4  # curvature that moves the directions across the active set out of the spectrum along it
FLAT_SHARE = 1e-8  # curvature, relative to the terms that make it up, below which a direction is flat
UPWARD_CURVATURE = 1e-6  # beyond what the error in the multipliers explains


class LocalProgram(NamedTuple):
    """A program to second order at each of k points, with D variables and p rows, in its own units."""

    value: Tensor  # [k] of f
    rounding: Tensor  # [k] the least change in f that float64 can show
    gradient: Tensor  # [k, D]
    hessian: Tensor  # [k, D, D] of f alone
    rows: Tensor  # [k, p]
    row_rounding: Tensor  # [k, p]
    row_gradients: Tensor  # [k, p, D]
    # Multipliers [k, p] -> terms [k, any number, D, D] that add up to the rows' part of the Lagrangian's Hessian.
    row_hessians: Callable[[Tensor], Tensor]
    lower: Tensor  # [k, p] -inf where a row has no such limit
    upper: Tensor  # [k, p]
    to_lower: Tensor  # [k, D] the box's lower corner less the point
    to_upper: Tensor  # [k, D]
    size: Tensor  # [k, D] the length against which a step counts as large or small


class NewtonStep(NamedTuple):
    """One step of at most a size. A multiplier is positive at a lower limit, and negative at an upper one."""

    move: Tensor  # [k, D] in sizes
    length: Tensor  # [k] of the move, or of the residual in its optimality conditions if that is more
    multipliers: Tensor  # [k, D + p] scaled: of the bounds, and then of the rows
    gain: Tensor  # [k] the predicted rise of f, in its own units
    leftover: Tensor  # [k] the predicted sum of the violations after the step
    clashing: Tensor  # [k] the linearised rows cannot all hold, so the step only seeks feasibility
    objective_scale: Tensor  # [k] how much f changes over one size
    lagrangian_scale: Tensor  # [k]
    row_scale: Tensor  # [k, p]
    tangent: Tensor  # [k, D, D] the projector onto the directions that keep the active set
    hessian: Tensor  # [k, D, D] of the Lagrangian, scaled
    hessian_terms: Tensor  # [k, D, D] the magnitudes that were summed into it


class Stationarity(NamedTuple):
    """The verdict at each point. Distances are in sizes."""

    distance: Tensor  # [k] from a stationary point
    violation: Tensor  # [k] the distance from the most violated row
    least_infeasible: Tensor  # [k] the rows cannot all hold here, and no step would bring them noticeably nearer
    adrift: Tensor  # [k] Newton's step runs along a flat direction, so the distance is the slope that is left there
    active: Tensor  # [k, D + p] the bounds and rows that hold the point in place
    of_bounds: Tensor  # [k, D] multipliers in the program's own units: gradient + of_bounds + of_rows @ slopes = 0
    of_rows: Tensor  # [k, p]
    step: NewtonStep


class Curvatures(NamedTuple):
    """The eigenvectors of the Lagrangian's Hessian along the active set."""

    directions: Tensor  # [k, D, D] one in each row, in sizes
    flat: Tensor  # [k, D] f does not change along it
    upward: Tensor  # [k, D] f curves upwards along it, so the point is no maximum


def measure_stationarity(program: LocalProgram, hints: Tensor, tolerance: float) -> Stationarity:
    """How far each point is from a stationary one. The signs of `hints` [k, D + p] guess the active set."""
    step = newton_step(program, hints)
    if ((step.multipliers.sign() != hints.sign()) & (step.length > NEGLIGIBLE * tolerance)[:, None]).any():
        step = newton_step(program, step.multipliers)  # the Hessian was that of the wrong active set
    no_gain = 4 * program.rounding + NEGLIGIBLE * gain_slack(program.value, step.objective_scale)
    adrift = (step.length > tolerance) & (step.gain.abs() <= no_gain)
    distance, multipliers = step.length, step.multipliers
    if adrift.any():
        within_reach = (step.move.abs() < 1).all(1, keepdim=True)
        damped = newton_step(program, multipliers * within_reach, DRIFT_DAMPING)
        distance = torch.where(adrift, damped.length, distance)
        multipliers = torch.where(adrift[:, None], damped.multipliers, multipliers)
    outside = torch.maximum(program.lower - program.rows, program.rows - program.upper)
    violations = (outside - program.row_rounding).clamp_min(0) / step.row_scale
    of_bounds, of_rows = (multipliers * step.lagrangian_scale[:, None]).tensor_split([program.size.shape[1]], 1)
    return Stationarity(
        distance=distance,
        violation=torch.nn.functional.pad(violations, (0, 1)).amax(1),
        least_infeasible=step.clashing & (step.leftover >= (1 - NO_RELIEF) * violations.sum(1)),
        adrift=adrift,
        active=multipliers.abs() > ACTIVE_MULTIPLIER,
        of_bounds=of_bounds / program.size,
        of_rows=of_rows / step.row_scale,
        step=step._replace(multipliers=multipliers),
    )


def measure_curvatures(program: LocalProgram, found: Stationarity) -> Curvatures:
    """The second-order test: which directions along the active set are flat, and which curve upwards."""
    step = found.step
    values, vectors = eigh(step.tangent @ step.hessian @ step.tangent - SET_APART * _across(step.tangent))
    reach = vectors.abs()
    slopes = (program.gradient * program.size).abs() / step.lagrangian_scale[:, None]
    terms = ((step.hessian_terms @ reach + slopes[..., None]) * reach).sum(1)
    flat = values.abs() <= (FLAT_SHARE * (terms + NEGLIGIBLE)).clamp_max(SET_APART / 2)  # a root's terms are vast at 0
    flat |= found.adrift[:, None] & (values.abs() <= values.abs().amin(1, keepdim=True))
    return Curvatures(vectors.mT, flat, ~flat & (values > UPWARD_CURVATURE))


def newton_step(program: LocalProgram, hints: Tensor, damping: float = UNDAMPED) -> NewtonStep:
    """The step of sequential quadratic programming, with a curvature of at least `damping` along the active set."""
    unit = program.size * (program.to_lower < program.to_upper)
    row_scale, normals, lower, upper = _scaled_limits(program, unit)
    gradient = program.gradient * unit
    free, estimates, tangent = _on_active_set(program, normals, gradient, hints)

    terms = torch.cat([program.hessian[:, None], finite(program.row_hessians(estimates / row_scale))], 1)
    hessian, terms = terms.sum(1) * outer(unit), terms.abs().sum(1) * outer(unit)
    own_curvature = largest((program.hessian * outer(unit * free)).flatten(1))
    objective_scale = torch.maximum(largest(program.gradient * program.size), own_curvature) + TINY
    scale = torch.maximum(largest(gradient), largest((terms * outer(free)).flatten(1))) + TINY
    hessian = finite(hessian / scale[:, None, None]).clamp(-CURVATURE_CAP, CURVATURE_CAP)

    model = Program(finite(gradient / scale[:, None]), _convexified(hessian, tangent, damping), normals, lower, upper)
    move, multipliers = solve_program(model, hints)
    residual = _residual(model, move, multipliers)
    count = move.shape[1]
    move, of_rows = move.clamp(lower[:, :count], upper[:, :count]), multipliers[:, count:]
    reached = _product(normals, move)
    gain = ((model.gradient - _product(model.curvature, move) / 2) * move).sum(1) - SOFTNESS * of_rows.square().sum(1)
    return NewtonStep(
        move=move,
        length=torch.maximum(largest(move), residual),
        multipliers=multipliers,
        gain=gain * scale,
        leftover=torch.maximum(lower[:, count:] - reached, reached - upper[:, count:]).clamp_min(0).sum(1),
        clashing=(of_rows.abs() > CLASHING_MULTIPLIER).any(1),
        objective_scale=objective_scale,
        lagrangian_scale=scale,
        row_scale=row_scale,
        tangent=tangent,
        hessian=hessian,
        hessian_terms=terms / scale[:, None, None],
    )


def _scaled_limits(program: LocalProgram, unit: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each row's scale, its scaled gradient, and the limits [k, D + p] on the step and on the rows' change."""
    below, above = (limit - program.rows for limit in (program.lower, program.upper))
    below, above = (room.masked_fill(room.abs() <= program.row_rounding, 0.0) for room in (below, above))
    nearest = torch.minimum(below.abs(), above.abs()).nan_to_num(torch.nan, 0.0)
    slope = largest(program.row_gradients * program.size[:, None])
    scale = torch.maximum(slope, nearest / DISTANT_ROW + program.row_rounding) + TINY
    lower = torch.cat([(program.to_lower / program.size).clamp_min(-1), below / scale], 1)
    upper = torch.cat([(program.to_upper / program.size).clamp_max(1), above / scale], 1)
    return scale, finite(program.row_gradients * unit[:, None] / scale[..., None]), lower, upper


def _on_active_set(
    program: LocalProgram, normals: Tensor, gradient: Tensor, hints: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Under the hinted active set: the free variables, least-squares multipliers, and the tangent's projector."""
    of_bounds, of_rows = hints.tensor_split([gradient.shape[1]], 1)
    held = ((program.to_lower >= 0) & (of_bounds > 0)) | ((program.to_upper <= 0) & (of_bounds < 0))
    free, equality = (program.to_lower < program.to_upper) & ~held, program.lower == program.upper
    active = equality | ((of_rows > 0) & program.lower.isfinite()) | ((of_rows < 0) & program.upper.isfinite())
    normals = normals * active[..., None] * free[:, None]
    inverse = torch.linalg.pinv(normals, atol=DEPENDENT_ROWS)
    estimates = -_product(inverse.mT, gradient) * active
    estimates = estimates * (equality | (estimates * of_rows > 0))
    return free, estimates, torch.diag_embed(free.to(normals)) - inverse @ normals


def _across(tangent: Tensor) -> Tensor:
    return torch.eye(tangent.shape[1]).to(tangent) - tangent


def _convexified(hessian: Tensor, tangent: Tensor, damping: float) -> Tensor:
    """The Hessian's magnitude along the active set and across it, which leaves Newton's step as it is at a maximum."""
    across = _across(tangent)
    values, vectors = eigh(tangent @ hessian @ tangent + across @ hessian @ across)
    return spectral(vectors, values.abs().clamp_min(damping)) + DAMPING_ACROSS * across


def _residual(model: Program, move: Tensor, multipliers: Tensor) -> Tensor:
    """[k] how far a claimed solution misses the quadratic program's optimality conditions, beyond rounding.

    The slopes must balance, and a limit that has a multiplier must be reached, on the side that its sign names.
    """
    of_bounds, of_rows = multipliers.tensor_split([move.shape[1]], 1)
    forces = model.gradient - _product(model.curvature, move) + of_bounds + _product(model.rows.mT, of_rows)
    unbalanced = largest(forces) - ROUNDING * multipliers.abs().sum(1)
    reached = torch.cat([move, _product(model.rows, move)], 1)
    spare = torch.where(multipliers > 0, reached - model.lower, model.upper - reached)
    return torch.maximum(unbalanced, torch.minimum(spare, multipliers.abs()).amax(1))


def _product(matrix: Tensor, vector: Tensor) -> Tensor:
    """The judge's own, so that its residual shares no arithmetic with the routine that it checks."""
    return (matrix @ vector[..., None])[..., 0]
