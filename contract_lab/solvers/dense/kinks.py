"""Follow a kink in the utilities, such as a strike that sits on one of a count's outcomes.

A run that stalls on a kink gets a wall there, whose normal is the jump in the gradients. It climbs along the wall,
then tries the other side; it is at an optimum once neither side gains.
"""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.claims import End
from contract_lab.forms.dense.expansion import Expansion, expand, joint_bounds
from contract_lab.forms.dense.sides import WALL_GAP, across_wall
from contract_lab.numerics.batched import finite, gain_slack, largest, put, take, where_true
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.tolerances import TINY
from contract_lab.solvers.dense.local import improve
from contract_lab.solvers.dense.runs import Runs, highest_in_lane
from contract_lab.solvers.dense.step import plan_step
from contract_lab.solvers.dense.task import Task

WALL_ROUNDS = 12
FRUITLESS = 4  # walls in a row that gain nothing, after which a stall is not put down to kinks
CATCHING_UP = 1e-3  # share of its lag behind the lane's best run that a wall must win back, or it counts double
LOOK_AHEAD = 1e-6  # radius of the step that shows which way a stalled run wants to go
LEAST_KINK = 1e-5  # in a scaled gradient across two gaps; a smooth one changes by about the gap
SAME_KINK = 0.999  # cosine between two walls' normals


def improve_along_kinks(task: Task, runs: Runs) -> Runs:
    """`improve`, carried on past the kinks at which it stalls. Updates in place."""
    runs = improve(task, runs)
    walls = runs.point.walls
    if not walls.shape[1] or task.oracle.model.rule.score:
        return runs
    untried = walls[..., 0].isfinite()  # whose other side may be better
    stalled, fruitless = runs.end == End.STALLED, torch.zeros_like(runs.end)
    for _ in in_time(range(WALL_ROUNDS)):
        walls[(runs.multipliers[:, -walls.shape[1] :] == 0) & ~stalled[:, None]] = torch.nan
        untried &= walls[..., 0].isfinite()
        raised = _raise_walls(task, runs, where_true(stalled))
        crossing = where_true(untried.any(1) & ~stalled)
        if not len(raised) + len(crossing):
            return runs
        place = untried[crossing].to(torch.int8).argmax(1)
        untried[crossing, place] = False
        put(runs.point, crossing, across_wall(task.oracle, take(runs.point, crossing), place))
        moving, before = torch.cat([raised, crossing]), runs.u1 + 4 * gain_slack(runs.u1, runs.u1_scale)
        put(runs, moving, improve(task, take(runs, moving)))
        untried[raised] = True
        untried |= (before < runs.u1)[:, None]
        lagging = runs.u1 - before < CATCHING_UP * _lag(runs)
        fruitless = (fruitless + stalled * (1 + (lagging & (_lag(runs) > 0)))) * lagging
        stalled = torch.zeros_like(stalled).index_put((moving,), runs.end[moving] == End.STALLED)
        stalled &= fruitless < FRUITLESS
    walls[untried] = torch.nan  # a wall with an untried side proves nothing
    return runs


def _lag(runs: Runs) -> Tensor:
    """[runs] how far each is below the best stationary run of its lane."""
    return (highest_in_lane(runs, runs.end == End.STATIONARY) - runs.u1).clamp_min(0)


def _raise_walls(task: Task, runs: Runs, stalled: Tensor) -> Tensor:
    """Put a wall where a stalled run's next step meets a jump in a gradient. Returns the runs that got one."""
    if not len(stalled):
        return stalled
    point = take(runs.point, stalled)
    at, bounds = expand(task.oracle, point), joint_bounds(task.oracle, point)
    normal, strength = _jump_ahead(task, at, bounds, runs.multipliers[stalled])
    index = torch.arange(len(stalled), device=stalled.device)
    weights = normal / at.size
    # It replaces a wall on the same kink, or else takes an empty place.
    overlap = (point.walls[..., :-1] * (at.size * normal)[:, None]).sum(2).abs()
    fitness, place = torch.where(overlap > SAME_KINK, 2.0, overlap.isnan().to(overlap)).max(1)
    point.walls[index, place] = torch.cat([weights, -(weights * point.z).sum(1, keepdim=True) - WALL_GAP], 1)
    point.z.copy_(bounds.clamp(point.z + WALL_GAP * normal * at.size))
    found = (strength > LEAST_KINK) & (fitness > 0)
    put(runs.point, stalled[found], take(point, found))
    return stalled[found]


def _jump_ahead(task: Task, at: Expansion, bounds: Bounds, multipliers: Tensor) -> tuple[Tensor, Tensor]:
    """The unit normal [runs, D] of the largest jump in a gradient across the next step, facing back, and its size."""
    point = at.point
    step = plan_step(at, bounds, multipliers, torch.full_like(at.u1.value, LOOK_AHEAD))
    ahead = step.move / (largest(step.move)[:, None] + TINY)
    slopes = []
    for sign in (1, -1):
        side = expand(task.oracle, point._replace(z=bounds.clamp(point.z + sign * WALL_GAP * ahead * at.size)))
        slopes.append(torch.cat([side.u1.gradient[:, None], side.rows.gradient], 1) * at.size[:, None])
    jumps = finite((slopes[0] - slopes[1]) / torch.cat([step.lagrangian_scale[:, None], step.row_scale], 1)[..., None])
    jumps[:, 1 + task.oracle.batch.n] = 0  # the curvature row's gradient is a finite difference
    strength, row = largest(jumps).max(1)
    normal = jumps[torch.arange(len(row), device=row.device), row]
    return normal / (normal.norm(dim=1, keepdim=True) + TINY) * -(normal * ahead).sum(1, keepdim=True).sign(), strength
