"""What a way of proposing starts is given and gives back, and the two ways that simply try more contracts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.numerics.batched import take
from contract_lab.numerics.points import sobol_points
from contract_lab.solvers.dense.pool import Pool, count_optima, roughed_out
from contract_lab.solvers.dense.runs import Runs, start_runs
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.dense.trials import Trials, choose_starts, scan_contracts, try_contracts

RUGGED = 3  # distinct local optima that make a lane worth a wider search
WIDE_LANES = 8  # searched more widely at once, which bounds the memory
PROBE_DISTANCES = (1e-3, 1e-2, 0.05, 0.15, 0.4, 1.0, 2.5, 8.0, 100.0)  # in sizes


class Standing(NamedTuple):
    """Where the search stands in the lanes whose turn it is."""

    lanes: Tensor  # in rising order
    best: Pool  # each one's best run
    to_beat: Tensor  # the u1 that a contract must pass to count as better
    turns: Tensor  # that this way has had already
    scanned: Trials  # the opening scan
    pool: Pool  # every run so far, in other lanes too


class Starts(NamedTuple):
    runs: Runs
    u1: Tensor | None = None  # [runs] at those that are shown to be feasible and obeyed, and -inf at the others
    agent_climbs: bool = True  # as `Task` has it


Way = Callable[[Task, Standing], Iterator[Starts]]


def widened(task: Task) -> Task:
    """The search for a lane with many local optima, where more are likely to have been missed."""
    settings, factor = task.settings, 6 if task.oracle.compiled else 2
    return task.with_settings(
        starts=min(settings.starts * factor, 4096), contract_scan=min(settings.contract_scan * 2 * factor, 2**20)
    )


def wider_scan(task: Task, standing: Standing) -> Iterator[Starts]:
    """More starts from a finer scan, where those of the opening scan ended at many optima."""
    if standing.turns.any():
        return
    wider = widened(task)
    for rugged in standing.lanes[count_optima(standing.pool) >= RUGGED].split(WIDE_LANES):
        if len(rugged) and not out_of_time():
            yield Starts(roughed_out(task, choose_starts(wider, rugged, scan_contracts(wider, rugged))))


def probes(task: Task, standing: Standing) -> Iterator[Starts]:
    """The best contract among steps of many lengths from the best run and the opening scan, if it is better."""
    batch, point = task.oracle.batch, standing.best.runs.point
    t, bounds = point.z[:, batch.n :], batch.contract[point.lanes]
    slanted = 2 * sobol_points(min(2 * batch.m - 2, 6), batch.m, 0) - 1 if batch.m > 1 else torch.zeros(0, 1)
    directions = torch.cat([torch.eye(batch.m).to(t)[(bounds.lower < bounds.upper).any(0)], slanted.to(t)])
    lengths = t.new_tensor(PROBE_DISTANCES)
    moves = (torch.cat([lengths, -lengths])[:, None, None] * directions).flatten(0, 1)
    contracts = t[:, None] + torch.cat([t.new_zeros(1, batch.m), moves]) * bounds.size_at(t)[:, None]
    seeds = torch.cat([point.z[:, None, : batch.n], point.deviations], 1)
    near = try_contracts(task, point.lanes, contracts.clamp(bounds.lower[:, None], bounds.upper[:, None]), seeds)
    trials = Trials(*(torch.cat(pair, 1) for pair in zip(near, standing.scanned, strict=True)))
    # The two that look best under a coarse scan of the actions get a fine one.
    row = torch.arange(len(t), device=t.device)
    place = trials.u1.masked_fill(trials.shortfall > 0, -torch.inf).topk(2).indices
    checked = try_contracts(task, point.lanes, trials.z[row[:, None], place, batch.n :], seeds, fine=True)
    u1, place = checked.u1.masked_fill(checked.shortfall > 0, -torch.inf).max(1)
    if (better := u1 > standing.to_beat).any():
        found = take(checked, (row[better], place[better]))
        yield Starts(start_runs(task, point.lanes[better], found.z, found.deviations), found.u1)
