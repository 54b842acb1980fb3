"""The agent's best other peak under a given contract, from a search of its whole domain."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.dense.agent import find_peaks
from contract_lab.forms.large.agent import Deviation, Response, Thoroughness
from contract_lab.forms.large.player_scans import best_deviation
from contract_lab.forms.large.players import Players
from contract_lab.forms.large.program import PEAKS_APART, Stage
from contract_lab.kernels.oracle import Oracle
from contract_lab.numerics.attribution import attributed
from contract_lab.numerics.line_search import Stop
from contract_lab.numerics.points import mixed_seed
from contract_lab.numerics.tolerances import sum_rounding
from contract_lab.numerics.vectors import probe

SCANNED_ACTIONS = 3  # up to this many, a grid covers the domain
SCAN_SHARE = 8  # `action_scan` is divided by this,
SCAN_ENTRIES = 256  # and by up to 4 more for each so many entries
SCAN_PLACES = 3
SIGHTED = PEAKS_APART / 10  # accuracy of a climb that only has to tell one peak from another


def find_deviation(stage: Stage, a: Tensor, x: Tensor, known: Sequence[Tensor], how: Thoroughness) -> Deviation:
    """Climb from the `known` peaks, and from a scan's best points or random ones."""
    if isinstance(stage.agent, Players):
        return best_deviation(stage.agent, a, x, how)
    if stage.lane.action.is_point:
        return Deviation(a, -math.inf, 0.0)
    lane, here = stage.lane, stage.agent.at(a, x)
    best = Deviation(a, -math.inf, _slack(stage, here, how.negligible))
    for start in in_time(itertools.chain(known, _starts(stage, x, how))):
        for found, end in _peaks_from(stage, here, start):
            gain = found.value - here.value
            if gain > best.gain and lane.action.distance(a, found.x) > max(PEAKS_APART, 10 * lane.settings.tolerance):
                best = Deviation(found.x, gain, best.slack, gain > 0 and (end == Stop.RUNAWAY or gain == math.inf))
    return best


def _slack(stage: Stage, here: Response, negligible: float) -> float:
    size, lengths = stage.lane.action.size_at(here.x), stage.lane.contract.size_at(here.contract)
    inside = stage.lane.contract.sides(here.contract) == 0  # on its bound an entry's slope may be infinite
    pushes = here.gradient, here.along(size * probe(size, 0)), here.from_contract(lengths * probe(lengths, 0) * inside)
    scale = float((sum(push.abs() for push in pushes) * size).mean())
    # A pin that misses by a hair tempts a linear agent all the way across. The rows' own tolerance answers for that.
    unpressed = float(((-stage.lane.action.sides(here.x) * here.gradient).clamp_min(0) * size).sum())
    return negligible * scale + 2 * unpressed + 4 * sum_rounding(len(size)) * abs(here.value)


def _starts(stage: Stage, x: Tensor, how: Thoroughness) -> Iterator[Tensor]:
    lane, space = stage.lane, stage.lane.action
    if lane.n <= SCANNED_ACTIONS and space.projection is None:
        lanes, share = lane.model.batch.lanes[lane.index, None], SCAN_SHARE * min(1 + lane.m // SCAN_ENTRIES, 4)
        points = max(32, lane.settings.action_scan // share)
        # Each stream has its own grid. The scan takes no steps: the climbs that follow are cheaper.
        peaks = find_peaks(Oracle(lane.model), lanes, lane.stated(x)[None], points + 2 * how.stream, SCAN_PLACES, 0)
        yield from map(lane.action_from_stated, peaks.a[0, peaks.value[0] > -math.inf])
        return
    if space.has_bounds:
        yield from (space.corner(side) for side in (-1, 1))
    for index in range(how.climbs):
        yield space.random(mixed_seed(lane.seed, 1000 * how.stream + index), index)


def _peaks_from(stage: Stage, here: Response, start: Tensor) -> Iterator[tuple[Response, Stop]]:
    """The peak uphill of `start`, and that of its best mixture with the present action."""
    agent, x = stage.agent, here.contract
    found, end, _ = agent.respond(start, x, SIGHTED)
    if end == Stop.RUNAWAY or not stage.lane.action.distance(here.x, found.x) > PEAKS_APART:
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
