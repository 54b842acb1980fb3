"""Finish a local optimum of one action's program, by Newton's method on its optimality conditions.

SLSQP stops on the change in u1, which leaves the contract good to about the root of that. A few steps of sequential
quadratic programming with the exact Hessian gain the remaining digits.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.batched import eigh, finite, outer, spectral
from contract_lab.numerics.qp import Program, solve_program
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.numerics.vectors import peak

POLISH_STEPS = 12
LONGEST_POLISH = 0.01  # in sizes; a longer step shows that no smooth optimum is near
POLISH_CURVATURE = 1e-9  # relative to the slopes; it keeps the step's program convex where u1 is flat
ACROSS_ROWS = 1e3  # curvature added across the binding rows, where a maximum's Hessian may have either sign


class _Step(NamedTuple):
    move: Tensor  # [m]
    y: np.ndarray  # [rows] the new multipliers
    distance: float  # from a stationary point that meets the rows, in sizes


def polish(menu: Menu, rows: Requirements, attempt: Attempt) -> tuple[Attempt, float]:
    """Take Newton steps for as long as they come closer, and return the closest point and its distance in sizes."""
    t, y, closest = menu.actions.new_tensor(attempt.t), attempt.y, math.inf
    for _ in range(POLISH_STEPS):
        step = _newton_step(menu, rows, t, y)
        if not step.distance < closest:
            break
        attempt, closest = (
            attempt._replace(t=t.cpu().numpy(), y=step.y if step.distance <= LONGEST_POLISH else y),
            step.distance,
        )
        if not 100 * ROUNDING < closest <= LONGEST_POLISH:
            break
        t, y = menu.bounds.clamp(t + step.move), step.y
    u1 = menu.values(menu.everyone[[rows.action]], t.new_tensor(attempt.t)[None])[0, PRINCIPAL]
    return attempt._replace(bound=float(u1)), closest


def _newton_step(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray) -> _Step:
    """An entry stays on a bound that the Lagrangian presses it against, since its slopes may be infinite there."""
    bounds, binding, multipliers = menu.bounds, rows.equal | (y > 0), t.new_tensor(y)
    values, slopes = menu.slopes(menu.inside(t))
    gradient, normals = slopes[rows.action, PRINCIPAL], finite(t.new_tensor(rows.differences(slopes.cpu().numpy())))
    pressure = (gradient + multipliers @ normals).nan_to_num()
    held = ((t <= bounds.lower) & (pressure <= 0)) | ((t >= bounds.upper) & (pressure >= 0))

    # Entries are measured in their sizes, each row by its slope, and u1 by the Lagrangian's largest term.
    size = bounds.size_at(t)
    hessian = menu.hessian(rows.only(binding), menu.inside(t), multipliers[binding])
    unit = size * ~held
    gradient, normals, hessian = finite(gradient * unit), normals * unit, finite(hessian * outer(unit))
    rounding = ROUNDING * values[rows.action].abs() + TINY  # [columns]
    scale = max(peak(gradient.abs() + multipliers.abs() @ normals.abs()), peak(hessian), float(rounding[PRINCIPAL]))
    lengths = normals.norm(dim=1)
    movable = lengths > rounding[rows.column]  # A row that no free entry moves keeps its multiplier.
    normals, needed = normals[movable] / lengths[movable, None], -(rows.slack(values) / lengths)[movable]
    equal, binds = (torch.as_tensor(x, device=t.device)[movable] for x in (rows.equal, binding))

    curvatures, directions = eigh(ACROSS_ROWS * normals[binds].T @ normals[binds] - hessian / scale)
    curvature = spectral(directions, curvatures.abs().clamp_min(POLISH_CURVATURE))
    lower = torch.cat([((bounds.lower - t) / size).masked_fill(held, 0.0), needed])
    upper = torch.cat([((bounds.upper - t) / size).masked_fill(held, 0.0), needed.where(equal, torch.inf)])
    # The added curvature is centred on the rows' limits, and what it adds to their multipliers is taken out.
    gradient = gradient / scale + ACROSS_ROWS * needed[binds] @ normals[binds]
    program = Program(*(x[None] for x in (gradient, curvature, normals, lower, upper)))
    (move,), (found,) = solve_program(program, torch.cat([0 * t, binds])[None])
    found = found[len(t) :] + ACROSS_ROWS * (needed - normals @ move) * (binds & (found[len(t) :] != 0))
    multipliers = multipliers.index_put((movable,), found * scale / lengths[movable])
    violation = torch.where(equal, needed, needed.clamp_min(0))
    return _Step(move * unit, multipliers.cpu().numpy(), max(peak(move), peak(violation)))
