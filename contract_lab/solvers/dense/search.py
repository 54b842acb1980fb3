"""The global search: solve from the best of a scan, and then from every start that a list of ways proposes."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.claims import End
from contract_lab.numerics.batched import gain_slack, join, take, where_true
from contract_lab.solvers.dense.indifference import on_flats
from contract_lab.solvers.dense.plateaus import hops
from contract_lab.solvers.dense.pool import Pool, best_runs, is_valid, roughed_out, solve_runs
from contract_lab.solvers.dense.releases import releases
from contract_lab.solvers.dense.runs import Runs
from contract_lab.solvers.dense.starts import Standing, Way, probes, wider_scan
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.dense.trials import Trials, choose_starts, scan_contracts, single_start, warm_start

GLOBAL_WAYS: tuple[Way, ...] = (wider_scan, hops, on_flats, releases, probes)
LOCAL_WAYS: tuple[Way, ...] = (releases,)
SOLVED_TURNS = 8  # of each way in each lane. After those, what it finds is only held against the answer


class Searched(NamedTuple):
    pool: Pool  # every run that was made
    best_tried: Tensor  # [lanes] u1 under the best contract that a way showed the agent to obey, or -inf
    agent_unbounded: Tensor  # [lanes] under every contract that was scanned


def search(task: Task, lanes: Tensor, given: Runs | None = None) -> Searched:
    """Search each lane. The global search also starts from any `given` runs."""
    if task.settings.global_search:
        scanned = scan_contracts(task, lanes)
        starts, ways = roughed_out(task, choose_starts(task, lanes, scanned)), GLOBAL_WAYS
        starts = starts if given is None else join(starts, given)
        unbounded = scanned.runaway.any(1) & (scanned.u1 == -torch.inf).all(1)
    else:
        scanned, starts, ways = Trials.none(task, lanes), single_start(task, lanes), LOCAL_WAYS
        unbounded = torch.zeros_like(lanes, dtype=torch.bool)
    if task.last_answers is not None:  # The usual starts stay, since another peak may have passed the last one.
        starts = join(warm_start(task, lanes, *task.last_answers), starts)
    return Searched(*_take_turns(task, lanes, ways, solve_runs(task, starts), scanned), unbounded)


def _take_turns(task: Task, lanes: Tensor, ways: Sequence[Way], pool: Pool, scanned: Trials) -> tuple[Pool, Tensor]:
    """Each way keeps the turn while it gains, and the search ends once all have seen each lane's best run."""
    best = best_runs(pool)
    due = lanes.new_ones(len(ways), len(lanes), dtype=torch.bool)
    turns, tried = torch.zeros_like(due, dtype=torch.long), pool.runs.u1.new_full(due.shape, -torch.inf)
    for place, way in itertools.cycle(enumerate(ways)):
        if not due.any() or out_of_time():
            break
        while len(rows := where_true(due[place])) and not out_of_time():
            leaders, runs_before = take(pool, best[rows]), len(pool.obeyed)
            to_beat = torch.maximum(_to_beat(leaders), tried[place, rows])
            standing = Standing(lanes[rows], leaders, to_beat, turns[place, rows], take(scanned, rows), pool)
            for starts in way(task, standing):
                row = torch.searchsorted(lanes, starts.runs.point.lanes)
                if starts.u1 is not None:
                    tried[place].scatter_reduce_(0, row, starts.u1, "amax")
                runs = take(starts.runs, turns[place, row] < _turns_allowed(pool, lanes[row]))
                if len(runs.end):
                    pool = join(pool, solve_runs(dataclasses.replace(task, agent_climbs=starts.agent_climbs), runs))
            turns[place, rows] += 1
            due[place] = False
            if len(pool.obeyed) > runs_before:
                before, best = best, best_runs(pool)
                due |= (best != before) & is_valid(pool)[best]
    return pool, tried.amax(0)


def _to_beat(leaders: Pool) -> Tensor:
    """[lanes] the u1 that a contract must pass to count as better. Nothing beats a run whose u1 has no limit."""
    runs = leaders.runs
    to_beat = (runs.u1 + gain_slack(runs.u1, runs.u1_scale)).masked_fill(~is_valid(leaders), -torch.inf)
    return to_beat.masked_fill(runs.end == End.RUNAWAY, torch.inf)


def _turns_allowed(pool: Pool, lanes: Tensor) -> Tensor:
    """Runs cannot follow a kink in several actions, so where one has met it, each restart would only creep along it."""
    return torch.where(torch.isin(lanes, pool.runs.point.lanes[pool.runs.end == End.STUCK_ON_KINK]), 1, SOLVED_TURNS)
