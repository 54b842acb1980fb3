"""One trust-region step for the principal: a quadratic program in units free of every scale."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.model.batch import Bounds
from contract_lab.solvers.dense.expansion import Expansion
from contract_lab.solvers.dense.qp import SOFTNESS, Program, solve_program
from contract_lab.solvers.tensors import ROUNDING, TINY, eigh, finite, largest, outer, solve, spectral, times

PRESSING = 1e-10  # a scaled multiplier above this holds the optimum in place


class Step(NamedTuple):
    move: Tensor  # [runs, D] in units of the expansion's size
    multipliers: Tensor  # [runs, D + p] of the bounds, then the rows; positive at a lower limit
    blocked: Tensor  # [runs] the linearised rows cannot all be met, so the step only seeks feasibility
    gain: Tensor  # [runs] predicted rise of u1, in units of `worth`
    leftover: Tensor  # [runs] predicted violation after the step
    stakes: Tensor  # [runs] how much u1 changes over a step of one size
    worth: Tensor  # [runs] the same for the Lagrangian
    row_scale: Tensor  # [runs, p] the same for each row, so that a violation reads as a distance
    tangent: Tensor  # [runs, D, D] projector onto the directions that keep the binding limits
    hessian: Tensor  # [runs, D, D] of the Lagrangian
    hessian_terms: Tensor  # [runs, D, D] the magnitudes that were summed into it


def violation(at: Expansion, row_scale: Tensor) -> Tensor:
    """[runs, p] how far each row is outside its limits, beyond rounding."""
    outside = torch.maximum(at.lower - at.rows.value, at.rows.value - at.upper)
    return (outside - at.rounding).clamp_min(0) / row_scale


def u1_rounding(at: Expansion) -> Tensor:
    """[runs] the least change in u1 that float64 can show."""
    return ROUNDING * (at.u1.value.abs() + (at.u1.gradient * at.point.z).abs().sum(1))


def plan_step(
    at: Expansion, bounds: Bounds, guess: Tensor, radius: Tensor, shift: Tensor | float = 0.0, floor: float = 1e-13
) -> Step:
    """`guess` holds the last multipliers. `shift` is added to the rows' values, to correct for their curvature."""
    z, size = at.point.z, at.size
    count = z.shape[1]
    scale = size * (bounds.lower < bounds.upper)
    value = at.rows.value + shift
    value = value.masked_fill(value.abs() <= at.rounding, 0.0)
    row_scale = torch.maximum(largest(at.rows.gradient * size[:, None]), 1e-6 * value.abs() + at.rounding) + TINY
    rows = finite(at.rows.gradient * scale[:, None] / row_scale[..., None])
    gradient = at.u1.gradient * scale

    # Least-squares multipliers on the limits that bound last time weight the rows' curvature.
    on_bound = ((z <= bounds.lower) & (guess[:, :count] > 0)) | ((z >= bounds.upper) & (guess[:, :count] < 0))
    free = (bounds.lower < bounds.upper) & ~on_bound
    equality = at.lower == at.upper
    binding = equality | (torch.where(guess[:, count:] > 0, at.lower, at.upper).isfinite() & (guess[:, count:] != 0))
    normals = rows * binding[..., None] * free[:, None]
    inverse = solve(normals @ normals.mT + 1e-14 * torch.eye(rows.shape[1]).to(z), normals)
    weights = -times(inverse, gradient)
    weights = weights * (equality | (weights * guess[:, count:] > 0))
    terms = finite((weights / row_scale)[..., None, None] * at.rows.hessian)
    hessian = (at.u1.hessian + terms.sum(1)) * outer(scale)
    hessian_terms = (at.u1.hessian.abs() + terms.abs().sum(1)) * outer(scale)
    stakes = torch.maximum(largest(at.u1.gradient * size), largest(largest(at.u1.hessian * outer(scale * free)))) + TINY
    worth = torch.maximum(largest(gradient), largest(largest(hessian_terms * outer(free)))) + TINY
    gradient, hessian = gradient / worth[:, None], finite(hessian / worth[:, None, None]).clamp(-1e3, 1e3)

    # Make it concave along and across the binding limits separately, which keeps Newton's rate along them.
    tangent = torch.diag_embed(free.to(z)) - normals.mT @ inverse
    across = torch.eye(count).to(z) - tangent
    values, vectors = eigh(tangent @ hessian @ tangent + across @ hessian @ across)
    curvature = spectral(vectors, values.abs().clamp_min(floor)) + 1e-8 * across

    reach = radius[:, None]
    lower = torch.cat([((bounds.lower - z) / size).clamp_min(-reach), (at.lower - value) / row_scale], 1)
    upper = torch.cat([((bounds.upper - z) / size).clamp_max(reach), (at.upper - value) / row_scale], 1)
    move, multipliers = solve_program(Program(finite(gradient), curvature, rows, lower, upper), guess)
    move = move.clamp(lower[:, :count], upper[:, :count])
    reached = times(rows, move)
    leftover = torch.maximum(lower[:, count:] - reached, reached - upper[:, count:]).clamp_min(0).sum(1)
    blocked = largest(multipliers[:, count:]) > 1e5
    gain = ((gradient - times(curvature, move) / 2) * move).sum(1)
    gain = gain - SOFTNESS * multipliers[:, count:].square().sum(1)  # what the rows' give is worth is no gain
    scaled_terms = hessian_terms / worth[:, None, None]
    return Step(move, multipliers, blocked, gain, leftover, stakes, worth, row_scale, tangent, hessian, scaled_terms)
