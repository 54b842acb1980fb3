"""Which way to go: one trust-region step for the principal, as a quadratic program in units free of every scale."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.dense.expansion import Expansion
from contract_lab.numerics.batched import eigh, finite, largest, outer, solve, spectral, times
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.qp import SOFTNESS, Program, solve_program
from contract_lab.numerics.tolerances import TINY

PRESSING = 1e-10  # a scaled multiplier above this holds the optimum in place
BLOCKED = 1e5  # a scaled multiplier this large comes from the program's softness, not from a trade-off
FURTHEST_ROW = 1e6  # sizes; a row with no slope is put this far away, so that its scaled value stays finite
LEAST_CURVATURE = 1e-13  # along the binding limits: keeps the program convex, and Newton's rate
CURVATURE_ACROSS = 1e-8  # the limits fix the step there, so this only keeps the program's matrix regular
MOST_CURVATURE = 1e3  # of a variable held on its bound, whose own may be infinite
GRAM_RIDGE = 1e-14  # so that dependent rows still have least-squares multipliers


class Step(NamedTuple):
    move: Tensor  # [runs, D] in units of the expansion's size
    multipliers: Tensor  # [runs, D + p] of the bounds, then the rows; positive at a lower limit
    blocked: Tensor  # [runs] the linearised rows cannot all be met, so the step only seeks feasibility
    gain: Tensor  # [runs] predicted rise of u1, in units of `lagrangian_scale`
    leftover: Tensor  # [runs] predicted violation after the step
    u1_scale: Tensor  # [runs] how much u1 changes over a step of one size
    lagrangian_scale: Tensor  # [runs] the same for the Lagrangian
    row_scale: Tensor  # [runs, p] the same for each row, so that a violation reads as a distance
    tangent: Tensor  # [runs, D, D] projector onto the directions that keep the binding limits
    hessian: Tensor  # [runs, D, D] of the Lagrangian
    hessian_terms: Tensor  # [runs, D, D] the magnitudes that were summed into it

    @property
    def of_rows(self) -> Tensor:
        return self.multipliers[..., self.move.shape[-1] :]


class _Rows(NamedTuple):
    value: Tensor  # [runs, p] in the problem's units
    scale: Tensor  # [runs, p]
    gradient: Tensor  # [runs, p, D] scaled


class _Face(NamedTuple):
    """The limits that bound last time."""

    free: Tensor  # [runs, D] variables that no bound holds
    weights: Tensor  # [runs, p] least-squares multipliers of the scaled rows
    tangent: Tensor


def violation(at: Expansion, row_scale: Tensor) -> Tensor:
    """[runs, p] how far each row is outside its limits, beyond rounding."""
    outside = torch.maximum(at.lower - at.rows.value, at.rows.value - at.upper)
    return (outside - at.rounding).clamp_min(0) / row_scale


def plan_step(
    at: Expansion,
    bounds: Bounds,
    guess: Tensor,
    radius: Tensor,
    shift: Tensor | float = 0.0,
    floor: float = LEAST_CURVATURE,
) -> Step:
    """`guess` holds the last multipliers. `shift` is added to the rows' values, to correct for their curvature."""
    scale = at.size * (bounds.lower < bounds.upper)
    rows, gradient = _scaled_rows(at, scale, shift), at.u1.gradient * scale
    face = _last_face(at, bounds, rows, gradient, guess)
    hessian, terms = _lagrangian_hessian(at, face.weights / rows.scale, scale)
    own_curvature = largest(largest(at.u1.hessian * outer(scale * face.free)))
    u1_scale = torch.maximum(largest(at.u1.gradient * at.size), own_curvature) + TINY
    lagrangian_scale = torch.maximum(largest(gradient), largest(largest(terms * outer(face.free)))) + TINY
    gradient = finite(gradient / lagrangian_scale[:, None])
    hessian = finite(hessian / lagrangian_scale[:, None, None]).clamp(-MOST_CURVATURE, MOST_CURVATURE)
    program = Program(
        gradient, _made_concave(hessian, face.tangent, floor), rows.gradient, *_limits(at, bounds, rows, radius)
    )
    solved = _solved(program, guess)
    return Step(
        *solved, u1_scale, lagrangian_scale, rows.scale, face.tangent, hessian, terms / lagrangian_scale[:, None, None]
    )


def _scaled_rows(at: Expansion, scale: Tensor, shift: Tensor | float) -> _Rows:
    value = at.rows.value + shift
    value = value.masked_fill(value.abs() <= at.rounding, 0.0)
    slope = largest(at.rows.gradient * at.size[:, None])
    row_scale = torch.maximum(slope, value.abs() / FURTHEST_ROW + at.rounding) + TINY
    return _Rows(value, row_scale, finite(at.rows.gradient * scale[:, None] / row_scale[..., None]))


def _last_face(at: Expansion, bounds: Bounds, rows: _Rows, gradient: Tensor, guess: Tensor) -> _Face:
    z = at.point.z
    of_bounds, of_rows = guess[:, : z.shape[1]], guess[:, z.shape[1] :]
    on_bound = ((z <= bounds.lower) & (of_bounds > 0)) | ((z >= bounds.upper) & (of_bounds < 0))
    free, equality = (bounds.lower < bounds.upper) & ~on_bound, at.lower == at.upper
    binding = equality | (torch.where(of_rows > 0, at.lower, at.upper).isfinite() & (of_rows != 0))
    normals = rows.gradient * binding[..., None] * free[:, None]
    inverse = solve(normals @ normals.mT + GRAM_RIDGE * torch.eye(normals.shape[1]).to(z), normals)
    weights = -times(inverse, gradient)
    weights = weights * (equality | (weights * of_rows > 0))
    return _Face(free, weights, torch.diag_embed(free.to(z)) - normals.mT @ inverse)


def _lagrangian_hessian(at: Expansion, weights: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """In scaled variables, with the magnitudes that were summed into it."""
    terms = finite(weights[..., None, None] * at.rows.hessian)
    return (at.u1.hessian + terms.sum(1)) * outer(scale), (at.u1.hessian.abs() + terms.abs().sum(1)) * outer(scale)


def _made_concave(hessian: Tensor, tangent: Tensor, floor: float) -> Tensor:
    """Minus the Hessian, made positive along and across the binding limits separately, which keeps Newton's rate."""
    across = torch.eye(hessian.shape[1]).to(hessian) - tangent
    values, vectors = eigh(tangent @ hessian @ tangent + across @ hessian @ across)
    return spectral(vectors, values.abs().clamp_min(floor)) + CURVATURE_ACROSS * across


def _limits(at: Expansion, bounds: Bounds, rows: _Rows, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Of the step, inside the box and the trust region, and then of each linearised row."""
    least, here, most = map(at.chart.coordinates, (bounds.lower, at.point.z, bounds.upper))
    reach = radius[:, None]
    lower = torch.cat([((least - here) / at.size).clamp_min(-reach), (at.lower - rows.value) / rows.scale], 1)
    upper = torch.cat([((most - here) / at.size).clamp_max(reach), (at.upper - rows.value) / rows.scale], 1)
    return lower, upper


def _solved(program: Program, guess: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The move, its multipliers, whether it is blocked, its gain, and the violation that it leaves."""
    count, lower, upper = program.gradient.shape[1], program.lower, program.upper
    move, multipliers = solve_program(program, guess)
    move, of_rows = move.clamp(lower[:, :count], upper[:, :count]), multipliers[:, count:]
    reached = times(program.rows, move)
    leftover = torch.maximum(lower[:, count:] - reached, reached - upper[:, count:]).clamp_min(0).sum(1)
    gain = ((program.gradient - times(program.curvature, move) / 2) * move).sum(1)
    gain = gain - SOFTNESS * of_rows.square().sum(1)  # what comes of the rows' softness is no gain
    return move, multipliers, largest(of_rows) > BLOCKED, gain, leftover
