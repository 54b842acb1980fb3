"""A challenger is a contract and an action that are tried against the best run. It must be feasible and obeyed."""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.forms.dense.agent import SLOPE_REACH, deviation_slack, find_peaks
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.batched import largest, where_true
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.solvers.dense.starts import Standing
from contract_lab.solvers.dense.task import Task

HOLDS = 1e-10  # distance from a constraint within which a challenger meets it


def clear_lead(task: Task, standing: Standing) -> Tensor:
    """[lanes] the u1 that a challenger must pass. It can pick up whatever the tolerance let the best run leave."""
    return standing.to_beat + task.settings.tolerance * standing.best.runs.u1_scale


def winning_u1(task: Task, lanes: Tensor, z: Tensor, to_beat: Tensor) -> Tensor:
    """[k] u1 at the points that are feasible, obeyed and above `to_beat` [k], and -inf at the others."""
    u1 = feasible_u1(task, lanes, z)
    wins = u1 > to_beat
    ahead = where_true(wins)
    wins[ahead] = obeyed(task, lanes[ahead], z[ahead])
    return u1.masked_fill(~wins, -torch.inf)


def constraint_distances(
    task: Task, lanes: Tensor, z: Tensor, values: Tensor, gradients: Tensor
) -> tuple[Tensor, Tensor]:
    """[k, constraints] each one's value as a signed distance, and whether it is an equality."""
    box = task.oracle.batch.joint[lanes]
    size = box.size_at(z).minimum(
        SLOPE_REACH * torch.minimum(z - box.lower, box.upper - z)
    )  # slopes blow up at a bound
    rounding = ROUNDING * values[:, AGENT, None].abs()  # participation carries u2's
    scale = largest(gradients[:, FIRST_CONSTRAINT:] * size[:, None]) + rounding / HOLDS + TINY
    return values[:, FIRST_CONSTRAINT:] / scale, z.new_tensor(task.oracle.model.equalities).bool().expand_as(scale)


def feasible_u1(task: Task, lanes: Tensor, z: Tensor) -> Tensor:
    """[k] u1, or -inf where a constraint is broken."""
    n = task.oracle.batch.n
    if not len(z):
        return z[:, 0]
    if not task.oracle.model.equalities:
        outputs = task.oracle.values(lanes, z[:, :n], z[:, n:])
        return outputs[:, PRINCIPAL].masked_fill(~outputs.isfinite().all(1), -torch.inf)
    values, gradients = task.oracle.first_order(lanes, z[:, :n], z[:, n:])
    slack, equal = constraint_distances(task, lanes, z, values, gradients)
    holds = (torch.where(equal, slack.abs(), -slack) <= HOLDS).all(1) & values.isfinite().all(1)
    return values[:, PRINCIPAL].masked_fill(~holds, -torch.inf)


def obeyed(task: Task, lanes: Tensor, z: Tensor) -> Tensor:
    """[k] whether the agent has no better action: by a coarse scan, and then a fine one for those that pass."""
    oracle, n = task.oracle, task.oracle.batch.n
    obeyed = torch.ones_like(lanes, dtype=torch.bool)
    for fine in (False, True):
        if not len(left := where_true(obeyed)):
            break
        own, a, t = lanes[left], z[left, None, :n], z[left, n:]
        peaks = find_peaks(oracle, own, t, task.scan_points(fine), task.deviation_places, task.settings.inner_steps, a)
        gain = peaks.value[:, 0] - oracle.agent_values(own, a, t)[:, 0]
        obeyed[left] = gain <= deviation_slack(oracle, own, z[left], peaks.a[:, 0])
    return obeyed
