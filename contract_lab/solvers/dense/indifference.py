"""Contracts that leave the agent indifferent along some direction, with the actions that the principal would pick.

Such contracts are too thin a set for a scan to meet, and beside them the agent goes to one end of the flat, so no slope
leads there either. They are found as roots. A flat of any direction or shape moves some entry of the action. So hold
that entry at several values, let the agent choose the others, and fit the contract until he likes all of them equally.
Where his peak is strict the equations have no root, which the first steps of the fit show.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.dense.agent import ACTION_REACH, ascend, deviation_slack
from contract_lab.forms.dense.expansion import FLAT_PEAK, NEAR_DEVIATION
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics import clouds
from contract_lab.numerics.batched import eigh, finite, join, largest, outer, take, where_true
from contract_lab.numerics.boxes import distance
from contract_lab.numerics.points import sobol_points
from contract_lab.numerics.roots import fit_roots
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.solvers.dense.challengers import clear_lead, winning_u1
from contract_lab.solvers.dense.runs import by_lane
from contract_lab.solvers.dense.starts import Standing, Starts
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.dense.trials import Trials, choose_starts, saturated, shortfalls

LEVELLED = 6  # actions whose utilities a contract must make equal, and one more for each entry of the action
FLAT_STRETCH = 0.05  # sizes beside an action over which a flat is sought that does not cross the whole domain
SEPARATE_TASKS = 8  # up to this many, each entry of the action is levelled alone; beyond, only all of them together
SCANNED_ORIGINS = 3  # points of the scan from which flats are sought, besides the answer
CURVATURE_POINTS = 96  # at which u2 is tested for strict concavity
TIE_POINTS = 128  # actions on a flat among which the principal's favourites are sought


class _Flats(NamedTuple):
    """Flats that are sought, or that have been found."""

    lanes: Tensor  # [k]
    origin: Tensor  # [k] the point and the stretch of the domain from which each is sought
    held: Tensor  # [k, n] the entries that run along it; the agent chooses the others
    actions: Tensor  # [k, points, n] which he must like equally
    t: Tensor  # [k, m]


def on_flats(task: Task, standing: Standing) -> Iterator[Starts]:
    """The best points at which a single agent is indifferent."""
    if not task.agent_responds or task.oracle.model.players > 1:
        return
    even_half = standing.scanned.z[:, : standing.scanned.z.shape[1] // 2]
    if (found := _find_indifference(task.roughly(), standing.lanes, standing.best.runs.point.z, even_half)) is None:
        return
    runs = choose_starts(task, *found)
    to_beat = clear_lead(task, standing)[torch.searchsorted(standing.lanes, runs.point.lanes)]
    # A step leaves a curved set of such contracts by a hair, after which a climb would run to the flat's end.
    yield Starts(runs, winning_u1(task, runs.point.lanes, runs.point.z, to_beat), agent_climbs=False)


def may_have_flats(oracle: Oracle, lanes: Tensor, t: Tensor) -> Tensor:
    """[lanes] whether u2 fails to be strictly concave somewhere under the contracts [lanes, k, m], or the plainest.

    A flat has no curvature along it, and on one side of its contracts the curvature is upward.
    """
    t = torch.cat([_plainest(oracle, lanes), t], 1)
    action, rows = oracle.batch.action[lanes], lanes.repeat_interleave(t.shape[1])
    a = clouds.evenly(action, sobol_points(t.shape[1], oracle.batch.n, 0).to(t))
    scale = (action[:, None].size_at(a) * (action.lower < action.upper)[:, None]).flatten(0, 1)
    jet = oracle.agent_jet(rows, a.flatten(0, 1), t.flatten(0, 1))
    hessian = finite(jet.hessian * outer(scale))
    steepest = largest(largest(hessian))
    flattest = eigh(hessian - torch.diag_embed((scale == 0) * (1 + steepest[:, None])))[0][:, -1]
    telling = jet.hessian.sum((1, 2)).isfinite() & ((jet.value == 0) | (jet.value.abs() > TINY**0.5))
    return (telling & (flattest >= -FLAT_PEAK * steepest)).view(len(lanes), -1).any(1)


def _plainest(oracle: Oracle, lanes: Tensor) -> Tensor:
    """[lanes, 2, m] no pay and the least pay, under which an agent most often does not care."""
    contract = oracle.batch.contract[lanes]
    zero = contract.clamp(torch.zeros_like(contract.lower))
    return torch.stack([zero, torch.where(contract.lower.isfinite(), contract.lower, zero)], 1)


def _find_indifference(task: Task, lanes: Tensor, z: Tensor, scanned: Tensor) -> tuple[Tensor, Trials] | None:
    """The lanes that have flats, and points on those, scored; None if there are none.

    The fits start from the answers z [lanes, n + m], no pay, the least pay, and a few of `scanned` [lanes, k, n + m].
    """
    flats = _levelled(task, _sought(task, lanes, z, scanned))
    if not len(flats.lanes):
        return None
    return _scored(task, join(flats, _levelled(task, _together(flats))))


def _sought(task: Task, lanes: Tensor, z: Tensor, scanned: Tensor) -> _Flats:
    """All entries and each one alone, from every origin. A strictly concave u2 can only vanish as a whole."""
    n, action = task.oracle.batch.n, task.oracle.batch.action[lanes]
    across = _across(task, lanes, z)
    beside = _beside(task, lanes, torch.cat([z[:, None], scanned[:, 1 : 1 + SCANNED_ORIGINS]], 1))
    origins, spread = (torch.cat(pair, 1) for pair in zip(across, beside, strict=True))
    lower, upper = action.lower[:, None, None], action.upper[:, None, None]
    inside = ((spread >= lower) & (spread <= upper) & (lower < upper)).all(2)  # [lanes, origins, n]
    groups = torch.cat([torch.ones(1, n), torch.eye(n)[: n if 1 < n <= SEPARATE_TASKS else 0]]).to(z.device).bool()
    wanted = (inside[:, :, None] & groups).any(3) & origins.isfinite().all(2)[..., None]  # [lanes, origins, groups]
    concave = ~may_have_flats(task.oracle.for_scans(), lanes, scanned[:, :CURVATURE_POINTS, n:])
    wanted[concave, across[0].shape[1] :] = wanted[concave, :, 1:] = False
    row, place, group = wanted.nonzero().unbind(1)
    origin = origins[row, place]
    held = groups[group] | (_flat_entries(task, lanes, z)[row] & (origin == z[row]).all(1, keepdim=True))
    actions = torch.where(held[:, None], spread.clamp(lower, upper)[row, place], origin[:, None, :n])
    return _Flats(lanes[row], row * origins.shape[1] + place, held, actions, origin[:, n:])


def _across(task: Task, lanes: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The answer, no pay and the least pay, NaN where one repeats the last; and actions from all over the domain."""
    batch, n = task.oracle.batch, task.oracle.batch.n
    t = torch.cat([z[:, None, n:], _plainest(task.oracle, lanes)], 1)
    t[:, 1:].masked_fill_((t.diff(dim=1) == 0).all(2, keepdim=True), torch.nan)
    spread = clouds.evenly(batch.action[lanes], sobol_points(LEVELLED + n, n, 0).to(z))
    return torch.cat([z[:, None, :n].expand(-1, 3, -1), t], 2), spread[:, None].expand(-1, 3, -1, -1)


def _beside(task: Task, lanes: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Each point [lanes, k, n + m] twice, with actions just below and just above its own, which may end a flat."""
    n = task.oracle.batch.n
    a = z[:, :, None, :n]
    moves = (
        FLAT_STRETCH * task.oracle.batch.action[lanes, None, None].size_at(a) * sobol_points(LEVELLED + n, n, 0).to(z)
    )
    return z.repeat(1, 2, 1), torch.cat([a - moves, a + moves], 1)


def _flat_entries(task: Task, lanes: Tensor, z: Tensor) -> Tensor:
    """[lanes, n] the entries that the agent does not care about at z. A further flat must keep them so."""
    batch, jet = task.oracle.batch, task.oracle.agent_full_jet(lanes, z)
    size, n = batch.joint[lanes].size_at(z), batch.n
    terms = (jet.hessian[:, :n] * size[:, None]).abs()
    return jet.gradient[:, :n].abs() + largest(terms[..., :n]) <= FLAT_PEAK * largest(terms)


def _together(flats: _Flats) -> _Flats:
    """Where several entries could be levelled alone from one origin, all of those at once."""
    table = by_lane(flats.origin)
    table = table[((table >= 0).sum(1) > 1) & ~flats.held[table[:, 0]].all(1)]
    held = flats.held[table] & (table >= 0)[..., None]  # [origins, flats, n]
    source = table.gather(1, held.to(torch.int8).argmax(1))  # [origins, n] a flat that holds each entry, if any does
    actions = flats.actions[source, :, torch.arange(held.shape[2], device=held.device)].mT
    return take(flats, table[:, 0])._replace(held=held.any(1), actions=actions)


def _levelled(task: Task, flats: _Flats) -> _Flats:
    """Those for which a contract makes the agent's utilities equal, with that contract."""
    if not len(flats.lanes):
        return flats
    oracle, (points, n) = task.oracle, flats.actions.shape[1:]

    def residuals(which: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        # The other entries are at their best, so by the envelope theorem their response adds nothing to the slopes.
        flats.actions[which] = actions = _best_otherwise(task, take(flats, which)._replace(t=t))
        at = flats.lanes[which].repeat_interleave(points), actions.flatten(0, 1), t.repeat_interleave(points, 0)
        values, gradients = (x[:, 0].unflatten(0, (len(t), -1)) for x in oracle.first_order(*at, AGENT))
        gaps = values.diff(dim=1)
        return gaps * (gaps.abs() > ROUNDING * values[:, 1:].abs()), gradients[..., n:].diff(dim=1)

    t, fitted = fit_roots(residuals, flats.t, oracle.batch.contract[flats.lanes])
    return take(flats._replace(t=t), fitted)


def _best_otherwise(task: Task, flats: _Flats) -> Tensor:
    """[k, points, n] the actions, with the entries that are not held at the agent's best."""
    if flats.held.all():
        return flats.actions
    points, a = flats.actions.shape[1], flats.actions.flatten(0, 1)
    lanes, held, t = (x.repeat_interleave(points, 0) for x in (flats.lanes, flats.held, flats.t))
    box = task.oracle.batch.action[lanes]
    box = dataclasses.replace(box, lower=torch.where(held, a, box.lower), upper=torch.where(held, a, box.upper))
    return ascend(task.oracle, lanes, a, t, task.settings.inner_steps, box)[0].view_as(flats.actions)


def _scored(task: Task, flats: _Flats) -> tuple[Tensor, Trials] | None:
    """Cover each flat, and keep the points that the agent likes as well as any other of the cover."""
    oracle, n, action = task.oracle, task.oracle.batch.n, task.oracle.batch.action[flats.lanes]
    unit = clouds.with_faces(sobol_points(TIE_POINTS // 2, n, 0).to(flats.t), 1 / TIE_POINTS**0.5)
    cover = [flats.actions, clouds.evenly(action, unit), clouds.by_magnitude(action, unit, ACTION_REACH)]
    actions = _best_otherwise(task, flats._replace(actions=torch.cat(cover, 1)))
    z = torch.cat([actions, flats.t[:, None].expand(-1, actions.shape[1], -1)], 2)
    u2 = oracle.agent_values(flats.lanes, actions, flats.t).nan_to_num(-torch.inf)
    top, place = u2.max(1)
    favourite = actions[torch.arange(len(z), device=z.device), place]
    tied = u2 >= (top - deviation_slack(oracle, flats.lanes, z[:, 0], favourite))[:, None]
    inside = ((actions > action.lower[:, None]) & (actions < action.upper[:, None]) & flats.held[:, None]).any(2)
    has_length = (tied & inside & (distance(action, favourite, actions) > NEAR_DEVIATION)).any(1)
    real = where_true(has_length & ~saturated(oracle, flats.lanes, z[:, 0], top, top))
    if not len(real):
        return None
    lanes, z, tied = flats.lanes[real], z[real], tied[real]
    outputs = oracle.values(lanes.repeat_interleave(z.shape[1]), *z.flatten(0, 1).tensor_split([n], 1))
    outputs, table = outputs.unflatten(0, tied.shape), by_lane(lanes)
    usable = (tied & outputs.isfinite().all(2))[table] & (table >= 0)[..., None]
    z, outputs, usable = (x.flatten(1, 2) for x in (z[table], outputs[table], usable))  # [lanes, all their points, ...]
    u1 = outputs[..., PRINCIPAL].masked_fill(~usable, -torch.inf)
    deviations = z.new_full((*u1.shape, task.deviation_places, n), torch.nan)
    return lanes.unique(), Trials(z, deviations, u1, shortfalls(task, outputs[..., FIRST_CONSTRAINT:]), usable & False)
