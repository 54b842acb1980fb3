"""Better contracts that a zero gradient hides: they release an action from its bound, or make the agent indifferent."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.dense.agent import NEARBY, ascend, deviation_slack, find_peaks
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.batched import join, largest, take, where_true
from contract_lab.numerics.boxes import Bounds, bound_side
from contract_lab.numerics.roots import fit_roots
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.solvers.dense.expansion import Task
from contract_lab.solvers.dense.indifference import find_indifference
from contract_lab.solvers.dense.runs import Runs
from contract_lab.solvers.dense.trials import choose_starts

RELEASES = (1e-4, 0.03, 0.4)  # sizes by which an action is drawn in; a gain that the shortest misses is below 1e-8
HOLDS = 1e-10  # distance from a constraint within which a challenger meets it
BINDS = 1e-6  # and within which the answer is taken to rest on it


class Challengers(NamedTuple):
    row: Tensor  # [k] the answer that each one challenges
    z: Tensor  # [k, n + m]


def best_challengers(task: Task, lanes: Tensor, z: Tensor, to_beat: Tensor, stakes: Tensor) -> tuple[Tensor, Tensor]:
    """For each answer z, the best point found that the agent obeys and that passes `to_beat`, and its u1 or -inf."""
    if not task.agent_responds or out_of_time():
        return z.clone(), torch.full_like(to_beat, -torch.inf)
    # The answer may lie as far from its optimum as the tolerance allows, and a challenger can pick that up.
    to_beat = to_beat + task.settings.tolerance * stakes
    return _best_obeyed(task, lanes, z, _releases(task, lanes, z, to_beat), to_beat)


def starts_on_flats(
    task: Task, lanes: Tensor, z: Tensor, scanned: Tensor, to_beat: Tensor
) -> tuple[Runs | None, Tensor]:
    """Starts at which the agent is indifferent, and [lanes] the best u1 above `to_beat` that one gives, or -inf."""
    sought = task.agent_responds and task.settings.global_search and task.oracle.model.players == 1
    found = find_indifference(task.roughly(), lanes, z, scanned) if sought and not out_of_time() else None
    if found is None:
        return None, torch.full_like(to_beat, -torch.inf)
    starts = choose_starts(task, *found)
    row = (starts.point.lanes[:, None] == lanes).to(torch.int8).argmax(1)
    return starts, _best_obeyed(task, lanes, z, Challengers(row, starts.point.z), to_beat)[1]


def _best_obeyed(task: Task, lanes: Tensor, z: Tensor, found: Challengers, to_beat: Tensor) -> tuple[Tensor, Tensor]:
    best, best_u1 = z.clone(), torch.full_like(to_beat, -torch.inf)
    u1 = worth_of(task, lanes[found.row], found.z)
    ahead = where_true(u1 > to_beat[found.row])
    if len(ahead):
        found, u1 = take(found, ahead), u1[ahead]
        u1 = u1.masked_fill(~obeyed(task, lanes[found.row], found.z), -torch.inf)
        best_u1.scatter_reduce_(0, found.row, u1, "amax")
        wins = (u1 == best_u1[found.row]) & (u1 > -torch.inf)
        best[found.row[wins]] = found.z[wins]
    return best, best_u1


def _joint_box(task: Task, lanes: Tensor) -> Bounds:
    batch = task.oracle.batch
    return batch.action[lanes].beside(batch.contract[lanes])


def _constraints(task: Task, lanes: Tensor, z: Tensor, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """[k, constraints] each one's value as a signed distance, and whether it is an equality."""
    box = _joint_box(task, lanes)
    size = box.size_at(z).minimum(NEARBY * torch.minimum(z - box.lower, box.upper - z))  # slopes blow up at a bound
    rounding = ROUNDING * values[:, AGENT, None].abs()  # participation carries u2's
    scale = largest(gradients[:, FIRST_CONSTRAINT:] * size[:, None]) + rounding / HOLDS + TINY
    return values[:, FIRST_CONSTRAINT:] / scale, z.new_tensor(task.oracle.model.equalities).bool().expand_as(scale)


def worth_of(task: Task, lanes: Tensor, z: Tensor) -> Tensor:
    """[k] u1, or -inf where a constraint is broken."""
    n = task.oracle.batch.n
    if not len(z):
        return z[:, 0]
    if not task.oracle.model.equalities:
        outputs = task.oracle.values(lanes, z[:, :n], z[:, n:])
        return outputs[:, PRINCIPAL].masked_fill(~outputs.isfinite().all(1), -torch.inf)
    values, gradients = task.oracle.first_order(lanes, z[:, :n], z[:, n:])
    slack, equal = _constraints(task, lanes, z, values, gradients)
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
        peaks = find_peaks(oracle, own, t, task.scan_points(fine), task.rivals, task.settings.inner_steps, a)
        gain = peaks.value[:, 0] - oracle.agent_values(own, a, t)[:, 0]
        obeyed[left] = gain <= deviation_slack(oracle, own, z[left], peaks.a[:, 0])
    return obeyed


def _releases(task: Task, lanes: Tensor, z: Tensor, to_beat: Tensor) -> Challengers:
    """Each held action drawn in alone, then all of them, then all those that gained alone."""
    n, action = task.oracle.batch.n, task.oracle.batch.action[lanes]
    inward = -bound_side(action, z[:, :n])
    row, held = inward.nonzero().unbind(1)
    if not len(row):
        return Challengers(row, z[row])
    alone = torch.eye(n).to(z)[held] * inward[row]
    moves = torch.cat([share * alone for share in RELEASES])
    singly = _draw_in(task, lanes, z, row.repeat(len(RELEASES)), moves)
    several = where_true(inward.abs().sum(1) > 1)
    if not len(several):
        return singly
    gained = take(singly, worth_of(task, lanes[singly.row], singly.z) > to_beat[singly.row])
    left_bound = bound_side(action[gained.row], gained.z[:, :n]) == 0
    gainful = torch.zeros_like(inward).index_add(0, gained.row, left_bound.to(z)).sign() * inward
    moves = torch.cat([share * sides[several] for sides in (inward, gainful) for share in RELEASES])
    return join(singly, _draw_in(task, lanes, z, several.repeat(2 * len(RELEASES)), moves))


def _draw_in(task: Task, lanes: Tensor, z: Tensor, row: Tensor, moves: Tensor) -> Challengers:
    """The nearest contracts under which the agent chooses to have moved by `moves` [k, n], in sizes."""
    oracle, n = task.oracle, task.oracle.batch.n
    resting = torch.zeros(len(row), len(oracle.model.equalities), dtype=torch.bool, device=z.device)
    if oracle.model.equalities:  # once keeping the binding constraints binding, and once free to leave them
        binding = _constraints(task, lanes, z, *oracle.first_order(lanes, z[:, :n], z[:, n:]))[0].abs() < BINDS
        resting, row, moves = torch.cat([resting, binding[row]]), row.repeat(2), moves.repeat(2, 1)
    lanes, z, box = lanes[row], z[row], _joint_box(task, lanes[row])
    z = box.clamp(z + torch.nn.functional.pad(moves, (0, oracle.batch.m)) * box.size_at(z))
    stationary = bound_side(oracle.batch.action[lanes], z[:, :n]) == 0
    fixed = torch.nn.functional.pad((moves != 0) | ~stationary, (0, oracle.batch.m))
    box = dataclasses.replace(box, lower=torch.where(fixed, z, box.lower), upper=torch.where(fixed, z, box.upper))

    def residuals(which: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        jet = oracle.jet(lanes[which], z)
        slack, equal = _constraints(task, lanes[which], z, jet.value, jet.gradient)
        counts = torch.cat([stationary[which], equal | resting[which] | (slack < 0)], 1)
        values = torch.cat([jet.gradient[:, AGENT, :n], jet.value[:, FIRST_CONSTRAINT:]], 1)
        slopes = torch.cat([jet.hessian[:, AGENT, :n], jet.gradient[:, FIRST_CONSTRAINT:]], 1)
        return values * counts, slopes * counts[..., None]

    z, fitted = fit_roots(residuals, z, box)
    lanes, z = lanes[fitted], z[fitted]
    if len(z):
        z[:, :n] = ascend(oracle, lanes, z[:, :n], z[:, n:], task.settings.inner_steps)[0]
    return Challengers(row[fitted], z)
