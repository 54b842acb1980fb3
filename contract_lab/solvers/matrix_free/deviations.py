"""Search the agent's whole domain for a better action, and carry each one found as a rival."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from contract_lab.core.clock import in_time, out_of_time
from contract_lab.forms.claims import End
from contract_lab.forms.dense.agent import find_peaks
from contract_lab.kernels.oracle import Oracle
from contract_lab.numerics.attribution import attributed
from contract_lab.numerics.line_search import Stop
from contract_lab.numerics.points import mixed_seed
from contract_lab.numerics.spaces import SPREADS
from contract_lab.numerics.tolerances import sum_rounding
from contract_lab.numerics.vectors import probe
from contract_lab.solvers.matrix_free.agent import NO_TEMPTATION, Deviation, Response
from contract_lab.solvers.matrix_free.player_scans import best_deviation
from contract_lab.solvers.matrix_free.players import Players
from contract_lab.solvers.matrix_free.principal import SAME_PEAK, Iterate, Stage
from contract_lab.solvers.matrix_free.runs import Run
from contract_lab.solvers.matrix_free.wide import local_solve

SCANNED_ACTIONS = 3  # up to this many, a grid covers the domain
SCAN_SHARE = 8  # `action_scan` is divided by this,
SCAN_ENTRIES = 256  # and by up to 4 more for each so many entries
SCAN_PLACES = 3
SIGHTED = SAME_PEAK / 10  # accuracy of a climb that only has to tell one peak from another
RIVALS = 8


def find_deviation(stage: Stage, a: Tensor, x: Tensor, known: Sequence[Tensor], climbs: int, stream: int) -> Deviation:
    """Climb from the `known` peaks, and from a scan's best points or `climbs` random ones."""
    if isinstance(stage.agent, Players):
        return best_deviation(stage.agent, a, x, stream)
    lane, here = stage.lane, stage.agent.at(a, x)
    best = Deviation(a, -math.inf, _slack(stage, here))
    for start in in_time(itertools.chain(known, _starts(stage, a, x, climbs, stream))):
        for found, end in _peaks_from(stage, here, start):
            gain = found.value - here.value
            if gain > best.gain and lane.action.distance(a, found.x) > max(SAME_PEAK, 10 * lane.settings.tolerance):
                best = Deviation(found.x, gain, best.slack, gain > 0 and (end == Stop.RUNAWAY or gain == math.inf))
    return best


def _slack(stage: Stage, here: Response) -> float:
    size, lengths = stage.lane.action.size_at(here.x), stage.lane.contract.size_at(here.contract)
    inside = stage.lane.contract.sides(here.contract) == 0  # on its bound an entry's slope may be infinite
    pushes = here.gradient, here.along(size * probe(size, 0)), here.from_contract(lengths * probe(lengths, 0) * inside)
    stakes = float((sum(push.abs() for push in pushes) * size).mean())
    # A pin that misses by a hair tempts a linear agent all the way across. The rows' own tolerance answers for that.
    unpressed = float(((-stage.lane.action.sides(here.x) * here.gradient).clamp_min(0) * size).sum())
    return NO_TEMPTATION * stakes + 2 * unpressed + 4 * sum_rounding(len(size)) * abs(here.value)


def _starts(stage: Stage, a: Tensor, x: Tensor, climbs: int, stream: int) -> Iterator[Tensor]:
    lane, space = stage.lane, stage.lane.action
    if lane.n <= SCANNED_ACTIONS and space.projection is None:
        lanes, share = lane.model.batch.lanes[lane.index, None], SCAN_SHARE * min(1 + lane.m // SCAN_ENTRIES, 4)
        points = max(32, lane.settings.action_scan // share)
        # Each stream has its own grid. The scan takes no steps: the climbs that follow are cheaper.
        peaks = find_peaks(Oracle(lane.model), lanes, lane.stated(x)[None], points + 2 * stream, SCAN_PLACES, 0)
        yield from map(lane.action_from_stated, peaks.a[0, peaks.value[0] > -math.inf])
        return
    if space.has_bounds:
        yield from (space.corner(side) for side in (-1, 1))
    for index in range(climbs):
        yield space.random(mixed_seed(lane.seed, 1000 * stream + index), SPREADS[index % len(SPREADS)])


def _peaks_from(stage: Stage, here: Response, start: Tensor) -> Iterator[tuple[Response, Stop]]:
    """The peak uphill of `start`, and that of its best mixture with the present action."""
    agent, x = stage.agent, here.contract
    found, end, _ = agent.respond(start, x, SIGHTED)
    if end == Stop.RUNAWAY or not stage.lane.action.distance(here.x, found.x) > SAME_PEAK:
        yield found, end
        return
    found, end, _ = agent.respond(found.x, x, stage.lane.settings.tolerance / 100)
    yield found, end
    if stage.lane.n > SCANNED_ACTIONS and end != Stop.RUNAWAY:
        # With many actions a random peak wins in some and loses in others. The slopes on the way tell which.
        gains = attributed(
            lambda a: agent.at(a, x).value, lambda a: agent.at(a, x).gradient, here.x, found.x, here.rounding()
        )
        better = gains > 0
        if better.any() and not better.all():
            mixture = stage.lane.action.project(torch.where(better, found.x, here.x))
            yield agent.respond(mixture, x, stage.lane.settings.tolerance / 100)[:2]


def solve_obeyed(stage: Stage, start: Iterate, tolerance: float, climbs: int, known: Run | None = None) -> Run:
    """A local solve, repeated with a new rival for as long as the agent would deviate."""
    run = local_solve(stage, start, tolerance, known)
    if not (stage.incentives and stage.lane.settings.global_search):
        return run
    while run.value > -math.inf and not run.met and run.end != End.RUNAWAY:
        if known is not None and run.value < known.value and stage.lane.is_wide:  # a scan would be dear, and in vain
            return dataclasses.replace(run, met=True)
        at = run.iterate
        found = find_deviation(stage, at.a, at.x[-stage.lane.m :], at.rivals, climbs, 1)
        run = dataclasses.replace(run, other_peaks=found.gain > -math.inf)
        # A peak that is already a rival, or within the tolerance, gains only by what the rows still miss.
        apart = min(stage.lane.action.distance(found.a, other) for other in (at.a, *at.rivals))
        if not found.gain > found.slack or (apart <= max(SAME_PEAK, tolerance) and found.agent is None):
            break
        if found.runaway or len(at.rivals) == RIVALS or found.agent is not None:  # a game has no rivals' rows
            return dataclasses.replace(run, value=-math.inf, promise=-math.inf if found.runaway else run.value)
        if out_of_time():
            return dataclasses.replace(run, value=-math.inf)
        run = local_solve(stage, at.with_rival(found.a), tolerance, known).after(run)
    return run
