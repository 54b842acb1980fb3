"""An action that the agent presses against its bound has no hypergradient, so no slope shows what freeing it gains."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.dense.agent import ascend
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT
from contract_lab.numerics.batched import join, take, where_true
from contract_lab.numerics.boxes import bound_side
from contract_lab.numerics.roots import fit_roots
from contract_lab.solvers.dense.challengers import clear_lead, constraint_distances, feasible_u1, winning_u1
from contract_lab.solvers.dense.runs import by_lane, start_runs
from contract_lab.solvers.dense.starts import Standing, Starts
from contract_lab.solvers.dense.task import Task

RELEASE_DEPTHS = (1e-4, 0.03, 0.4)  # in sizes; a gain that the shortest misses is below 1e-8
BINDS = 1e-6  # distance from a constraint within which the best run is taken to rest on it


class _Released(NamedTuple):
    row: Tensor  # [k] the best run that each one challenges
    z: Tensor  # [k, n + m]


def releases(task: Task, standing: Standing) -> Iterator[Starts]:
    """In each lane, the best contract that draws some of the best run's actions off their bounds, if it is better."""
    if not task.agent_responds:
        return
    point, to_beat = standing.best.runs.point, clear_lead(task, standing)
    row, z = _released(task, point.lanes, point.z, to_beat)
    u1 = winning_u1(task, point.lanes[row], z, to_beat[row])
    if len(winners := where_true(u1 > -torch.inf)):
        ranked = winners[u1[winners].argsort(descending=True, stable=True)]
        best = ranked[by_lane(row[ranked])[:, 0]]
        yield Starts(start_runs(task, point.lanes[row[best]], z[best], point.deviations[row[best]]), u1[best])


def _released(task: Task, lanes: Tensor, z: Tensor, to_beat: Tensor) -> _Released:
    """Each held action drawn in alone, then all of them, then all those that gained alone."""
    n, action = task.oracle.batch.n, task.oracle.batch.action[lanes]
    inward = -bound_side(action, z[:, :n])
    row, held = inward.nonzero().unbind(1)
    if not len(row):
        return _Released(row, z[row])
    alone = torch.eye(n).to(z)[held] * inward[row]
    moves = torch.cat([share * alone for share in RELEASE_DEPTHS])
    singly = _draw_in(task, lanes, z, row.repeat(len(RELEASE_DEPTHS)), moves)
    several = where_true(inward.abs().sum(1) > 1)
    if not len(several):
        return singly
    gained = take(singly, feasible_u1(task, lanes[singly.row], singly.z) > to_beat[singly.row])
    left_bound = bound_side(action[gained.row], gained.z[:, :n]) == 0
    gainful = torch.zeros_like(inward).index_add(0, gained.row, left_bound.to(z)).sign() * inward
    moves = torch.cat([share * sides[several] for sides in (inward, gainful) for share in RELEASE_DEPTHS])
    return join(singly, _draw_in(task, lanes, z, several.repeat(2 * len(RELEASE_DEPTHS)), moves))


def _draw_in(task: Task, lanes: Tensor, z: Tensor, row: Tensor, moves: Tensor) -> _Released:
    """The nearest contracts under which the agent chooses to have moved by `moves` [k, n], in sizes."""
    oracle, n = task.oracle, task.oracle.batch.n
    resting = torch.zeros(len(row), len(oracle.model.equalities), dtype=torch.bool, device=z.device)
    if oracle.model.equalities:  # once keeping the binding constraints binding, and once free to leave them
        binding = constraint_distances(task, lanes, z, *oracle.first_order(lanes, z[:, :n], z[:, n:]))[0].abs() < BINDS
        resting, row, moves = torch.cat([resting, binding[row]]), row.repeat(2), moves.repeat(2, 1)
    lanes, z, box = lanes[row], z[row], oracle.batch.joint[lanes[row]]
    z = box.clamp(z + torch.nn.functional.pad(moves, (0, oracle.batch.m)) * box.size_at(z))
    stationary = bound_side(oracle.batch.action[lanes], z[:, :n]) == 0
    fixed = torch.nn.functional.pad((moves != 0) | ~stationary, (0, oracle.batch.m))
    box = dataclasses.replace(box, lower=torch.where(fixed, z, box.lower), upper=torch.where(fixed, z, box.upper))

    def residuals(which: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        jet = oracle.jet(lanes[which], z)
        slack, equal = constraint_distances(task, lanes[which], z, jet.value, jet.gradient)
        counts = torch.cat([stationary[which], equal | resting[which] | (slack < 0)], 1)
        values = torch.cat([jet.gradient[:, AGENT, :n], jet.value[:, FIRST_CONSTRAINT:]], 1)
        slopes = torch.cat([jet.hessian[:, AGENT, :n], jet.gradient[:, FIRST_CONSTRAINT:]], 1)
        return values * counts, slopes * counts[..., None]

    z, fitted = fit_roots(residuals, z, box)
    lanes, z = lanes[fitted], z[fitted]
    if len(z):
        z[:, :n] = ascend(oracle, lanes, z[:, :n], z[:, n:], task.settings.inner_steps)[0]
    return _Released(row[fitted], z)
