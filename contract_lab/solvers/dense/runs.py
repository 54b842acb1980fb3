"""A set of local solves, each with its own point, multipliers and stopping state."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.dense.expansion import Point
from contract_lab.forms.dense.sides import WALLS
from contract_lab.solvers.dense.task import Task

TRAIL = 64  # iterates kept for each run; a longer run keeps its first ones and its last
COMPETING_VIOLATION = 1e-7  # relative distance from feasibility within which a run competes


class Runs(NamedTuple):
    point: Point
    multipliers: Tensor  # [runs, D + p]
    steps: Tensor  # [runs]
    trail: Tensor  # [runs, TRAIL, D]
    end: Tensor  # [runs] an `End`
    u1: Tensor  # [runs]
    violation: Tensor  # [runs] relative distance from feasibility
    u1_scale: Tensor  # [runs] how much u1 changes over a step of one size
    passed_by: Tensor  # [runs] u1 of the run for whose sake an overtaken one was set aside


def start_runs(task: Task, lanes: Tensor, z: Tensor, deviations: Tensor) -> Runs:
    n = task.oracle.batch.n
    walls = z.new_full((len(z), WALLS if deviations.shape[1] else 0, z.shape[1] + 1), torch.nan)
    point = Point(lanes, z, torch.zeros_like(z[:, :n]), deviations, deviations.isfinite().all(2), walls)
    limits = z.shape[1] + n + 1 + deviations.shape[1] + len(task.oracle.model.equalities) + walls.shape[1]
    counts = [torch.zeros_like(lanes) for _ in range(2)]
    numbers = [torch.zeros_like(z[:, 0]) for _ in range(4)]
    return Runs(point, z.new_zeros(len(z), limits), counts[0], z[:, None].repeat(1, TRAIL, 1), counts[1], *numbers)


def by_lane(lanes: Tensor) -> Tensor:
    """[distinct lanes, most runs] positions of each lane's runs in order, padded with -1."""
    _, row, counts = lanes.unique(return_inverse=True, return_counts=True)
    order = row.argsort(stable=True)
    table = lanes.new_full((len(counts), int(counts.max())), -1)
    table[row[order], torch.arange(len(order), device=lanes.device) - (counts.cumsum(0) - counts)[row[order]]] = order
    return table


def highest_in_lane(runs: Runs, among: Tensor) -> Tensor:
    """[runs] the best u1 in each run's lane, of the runs that `among` marks; -inf if there is none."""
    lanes, u1 = runs.point.lanes, runs.u1.masked_fill(~among, -torch.inf)
    return u1.new_full((int(lanes.max()) + 1,), -torch.inf).scatter_reduce(0, lanes, u1, "amax")[lanes]
