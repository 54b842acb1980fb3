"""The program is smooth only piece by piece. From a point on a kink, this gives the piece on the other side."""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.forms.dense.expansion import Expansion, Point, joint_bounds
from contract_lab.kernels.oracle import Oracle
from contract_lab.numerics.boxes import bound_side
from contract_lab.numerics.tolerances import TINY

WALLS = 2  # kinks that a point can lie on at once
WALL_GAP = 3e-10  # relative distance from a wall to its kink: beyond where a run stalls, and within every tolerance


def at_a_kink(oracle: Oracle, at: Expansion, multipliers: Tensor) -> Tensor:
    """[runs, n] actions on a bound with no pressure from the agent, whose other side may do better."""
    point, n = at.point, oracle.batch.n
    action = oracle.batch.action[point.lanes]
    resting = bound_side(action, point.z[:, :n]) != 0
    if not (resting | (point.piece != 0)).any():
        return resting
    holds, binds = (multipliers != 0).tensor_split([point.z.shape[1]], 1)
    held_back = holds[:, :n] | (holds[:, -n:] if oracle.model.players > 1 else False)  # a belief shares the bound
    pushes_out = (point.piece == 0) & resting & held_back
    pulls_in = (point.piece != 0) & binds[:, :n]
    pulls_in &= at.u2.hessian.diagonal(dim1=1, dim2=2)[:, :n] <= at.rounding[:, n, None]
    return (pushes_out | pulls_in) & (action.lower < action.upper) & (oracle.batch.target is None)


def across_wall(oracle: Oracle, point: Point, place: Tensor) -> Point:
    """Just over the kink at the wall in each run's `place`, with that wall turned round."""
    run, bounds, walls = torch.arange(len(place), device=place.device), joint_bounds(oracle, point), point.walls.clone()
    wall = walls[run, place]
    along = wall[:, :-1] * bounds.size_at(point.z) ** 2 * (bounds.lower < bounds.upper)
    along = along / ((along * wall[:, :-1]).sum(1, keepdim=True) + TINY)
    wall[:, -1] += 2 * WALL_GAP
    walls[run, place] = -wall
    return point._replace(z=bounds.clamp(point.z - 2 * WALL_GAP * along), walls=walls)


def off_the_crest(at: Expansion) -> Expansion:
    """The same points with the agent at a level peak of the gentle piece, which must stay the lesser of the two."""
    lower = at.lower.clone()
    lower[:, 0], lower[:, 1] = -torch.inf, 0.0
    return at._replace(lower=lower)
