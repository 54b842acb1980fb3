"""The ways to improve on the best run by a change that no slope points to."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.numerics.vectors import probe
from contract_lab.solvers.matrix_free.corners import implementing, released
from contract_lab.solvers.matrix_free.runs import ROUGH, Run
from contract_lab.solvers.matrix_free.search import IMPROVEMENTS, Search
from contract_lab.solvers.matrix_free.starts import FEW_ENTRIES

FLIPPED_ACTIONS = 64  # up to this many, tasks with a fixed cost are also opened and shut one by one
COMPETITORS = 2  # tasks that an opened one may displace: both neighbours in a chain
PROBE_LENGTHS = tuple(2.0**-power for power in range(13))  # in sizes


def across_ties(search: Search, best: Run) -> Run:
    """Where the agent is just kept from another peak, the principal may prefer that peak, kept from this one."""
    stage, at = search.stage, best.iterate
    for place, deviation in enumerate(
        at.deviations if stage.lane.target is None else (), len(stage.lane.model.equalities)
    ):
        if at.multipliers[place] > 0:
            best = search.better(best, search.solve_roughly(stage.start(at.x, deviation).with_deviation(at.a)))
    return best


def flip_tasks(search: Search, best: Run) -> Run:
    """A task that stays shut though it is worth starting has a fixed cost. Try other sets of such tasks."""
    stage, lane = search.stage, search.stage.lane
    small = lane.settings.global_search and lane.m >= FEW_ENTRIES and lane.n <= FLIPPED_ACTIONS
    if not small or best.value == -math.inf or not _has_fixed_costs(stage, best.iterate, search.rough):
        return best
    unchanged = 0
    for index in in_time(itertools.islice(itertools.cycle(range(lane.n)), IMPROVEMENTS * lane.n)):
        runs = [search.solve_roughly(start, best) for start in _flips(stage, best.iterate, index)]
        run = max(runs, key=lambda run: -math.inf if run.met else run.value)
        best, unchanged = (run.after(best), 0) if not run.met and run.beats(best) else (best, unchanged + 1)
        if unchanged == lane.n:
            break
    return best


def probe_axes(search: Search, best: Run) -> Run:
    """Where many actions share a few entries, each bound ripples u1. Step over the ripples."""
    stage, lane = search.stage, search.stage.lane
    searching = stage.has_corners and lane.settings.global_search and lane.m <= FEW_ENTRIES
    for _ in range(IMPROVEMENTS if searching and best.value > -math.inf else 0):
        tried = in_time(_along_axes(stage, best.iterate.with_pins(None, best.iterate.a)))
        top = max((at for at in tried if at.value > best.value + best.slack), key=lambda at: at.value, default=None)
        run = best if top is None else search.solve_roughly(top.iterate)
        if not run.beats(best):
            break
        best = run.after(best)
    return best


def _along_axes(stage: Stage, start: Iterate) -> Iterator[PrincipalAt]:
    space = stage.choice
    for axis, length, sign in itertools.product(space.size_at(start.x).diag()[space.movable], PROBE_LENGTHS, (1, -1)):
        yield PrincipalAt(stage, dataclasses.replace(start, x=space.project(start.x + sign * length * axis)), ROUGH**2)


def _has_fixed_costs(stage: Stage, start: Iterate, tolerance: float) -> bool:
    """Whether there are some that mixing cannot settle: on coupled tasks, or on ones done in full or not at all."""
    lane, a = stage.lane, stage.lane.action.typical
    idle = (lane.action.sides(start.a) < 0).nonzero()[:, 0].tolist()
    if any(_has_increasing_returns(stage, start, index) for index in idle):
        return True
    if released(stage, start, tolerance) is None:
        return False
    some = torch.arange(len(a), device=a.device) % 3 == 0
    coupled = stage.agent.at(a, start.x).along(probe(a, 0) * some)[~some].any()
    return bool(coupled or start.multipliers[: len(lane.model.constraints)].any())


def _flips(stage: Stage, start: Iterate, index: int) -> Iterator[Iterate]:
    """Starts with one task opened if it is idle and shut if not: alone, and trading places with its competitors."""
    idle, own = stage.lane.action.sides(start.a) < 0, torch.arange(len(start.a), device=start.a.device) == index
    if idle[index] and _has_increasing_returns(stage, start, index):  # it is done in full or not at all
        a = torch.where(own, stage.lane.action.corner(1), start.a)
        opened = stage.start(implementing(stage, start.x, start.a, own), a)  # The old deviations are far from here.
        yield opened.with_pins(stage.lane.action.sides(a) * (own | ~idle), a)
        return
    crowding = -stage.agent.at(start.a, start.x).along(own.to(start.a)) * (idle != idle[index])
    strongest = crowding.topk(min(COMPETITORS, len(own)))
    competitors = strongest.indices[strongest.values > 0].tolist()
    for places in dict.fromkeys([(), *((place,) for place in competitors if idle[index]), tuple(competitors)]):
        changed = own.index_fill(0, strongest.indices.new_tensor(places), True)
        yield _switched(stage, start, changed & idle, changed & ~idle)


def _has_increasing_returns(stage: Stage, start: Iterate, index: int) -> bool:
    """Whether the agent's utility curves upwards in this action, which has a cap."""
    unit = torch.zeros_like(start.a).index_fill_(0, torch.tensor(index, device=start.a.device), 1.0)
    capped = stage.lane.action.bounds.upper[index] < math.inf
    return bool(capped and stage.agent.at(start.a, start.x).along(unit)[index] > 0)


def _switched(stage: Stage, start: Iterate, opened: Tensor, shut: Tensor) -> Iterate:
    """The entries that pay for the `shut` tasks are zero, and the `opened` ones get a typical effort."""
    lane, space, typical = stage.lane, stage.lane.action, stage.lane.action.typical
    pays = stage.agent.at(typical, start.x).to_contract(shut.to(typical)) != 0
    a = torch.where(opened, typical, torch.where(shut, space.corner(-1), start.a))
    x = lane.contract.project(start.x * ~pays)
    return dataclasses.replace(start.with_pins(None, a), x=implementing(stage, x, a, (space.sides(a) >= 0) & ~shut))
