"""Climb from a set of starts, update the multipliers, and carry each distant peak of the agent as a rival."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.noise.rules import mixed_seed
from contract_lab.solvers.implicit import Region, probe_vector
from contract_lab.solvers.matrix_free.ascent import Climb, Effort, maximise
from contract_lab.solvers.matrix_free.objective import SAME_PEAK, PrincipalAt, Stage, State
from contract_lab.solvers.tensors import FAR, ROUNDING, TINY, largest, sum_rounding

SEARCH_ENTRIES = 2**14  # of all starts together; a larger problem gets fewer starts
HISTORY_ENTRIES = 2**21
RIVALS = 3
PIECES = 6
MULTIPLIER_ROUNDS = 40
_SPREADS = (1.0, 4.0, 0.25)


class Deviation(NamedTuple):
    a: Tensor  # [runs, n] the best other peak found
    gain: Tensor  # [runs] -inf where there is none
    slack: Tensor  # [runs] a gain too small to count
    runaway: Tensor  # [runs]


class Outcome(NamedTuple):
    state: State
    x: Tensor
    steps: Tensor
    spent: Tensor
    deviation: Deviation
    trail: list[tuple[Tensor, Tensor]]


def start_count(stage: Stage) -> int:
    size = stage.model.batch.n + stage.model.batch.m
    return max(1, min(stage.settings.starts, SEARCH_ENTRIES // size)) if stage.settings.global_search else 1


def scattered(stage: Stage, region: Region, index: Tensor, stream: int) -> Tensor:
    """[runs, size] seeded random points; `index` [runs] says which of its lane's points each run gets."""
    batch, bounds = stage.model.batch, region.bounds
    points = torch.empty_like(bounds.lower)
    for run, (lane, which) in enumerate(zip(stage.lanes.tolist(), index.tolist(), strict=True)):
        generator = torch.Generator().manual_seed(mixed_seed(batch.seeds[lane], stream + which))
        unit = torch.rand(points.shape[1], generator=generator, dtype=torch.float64, device="cpu").to(points)
        own = bounds[run]
        wide = own.clamp(own.centre) + own.scale * _SPREADS[which % len(_SPREADS)] * (4 * unit - 2)
        wide = torch.where(
            wide < own.lower, 2 * own.lower - wide, torch.where(wide > own.upper, 2 * own.upper - wide, wide)
        )
        points[run] = torch.where((own.upper - own.lower).isfinite(), torch.lerp(own.lower, own.upper, unit), wide)
    return region.project(points)


def find_deviation(stage: Stage, a: Tensor, t: Tensor, known: list[Tensor], stream: int) -> Deviation:
    """Climb from `known` actions and from three random ones for each start of the search."""
    here = stage.agent_at(a, t)
    size = stage.action.bounds.size_at(a)
    stakes = (here.curve(size * probe_vector(a).sign()) * size).abs().mean(1) + (here.gradient * size).abs().mean(1)
    value, slack = here.value, 1e-8 * stakes + 4 * sum_rounding(a.shape[1]) * here.value.abs()
    del here
    best = Deviation(a, torch.full_like(value, -torch.inf), slack, torch.zeros_like(value, dtype=torch.bool))
    if not (stage.incentives and stage.settings.global_search):
        return best._replace(gain=torch.full_like(value, torch.nan))
    width = start_count(stage)
    rows = torch.arange(len(a), device=a.device)
    wide = stage.only(rows.repeat(width)) if width > 1 else stage
    which = torch.arange(width, device=a.device).repeat_interleave(len(a))
    for attempt in range(len(known) + len(_SPREADS)):
        if attempt < len(known):
            climb = stage.climb(known[attempt], t)
        else:
            starts = scattered(wide, wide.action, which * len(_SPREADS) + attempt - len(known), stream)
            climb = wide.climb(starts, t.repeat(width, 1))
        peaks, gains = climb.x.unflatten(0, (-1, len(a))), climb.at.value.unflatten(0, (-1, len(a))) - value
        del climb
        distant = largest((peaks - a) / size) > max(SAME_PEAK, 10 * stage.settings.tolerance)
        gain, place = gains.nan_to_num(-torch.inf).masked_fill(~distant, -torch.inf).max(0)
        better, peak = gain > best.gain, peaks[place, rows]
        runaway = best.runaway | ((largest(peak / stage.action.bounds.scale) >= FAR) & (gain > 0))
        best = Deviation(torch.where(better[:, None], peak, best.a), torch.maximum(gain, best.gain), slack, runaway)
    return best


def row_scales(at: PrincipalAt) -> tuple[Tensor, Tensor]:
    """How much each row [runs, rows] and u1 [runs] change over a step of one size in a random direction."""
    stage = at.stage
    a, t = at.a.detach(), at.t.detach()
    sizes = stage.action.bounds.size_at(a), stage.contract.bounds.size_at(t)
    squares = torch.zeros_like(at.multipliers)
    for index in range(4 if at.rows.shape[1] else 0):
        squares += at.row_changes(*(size * probe_vector(size, 2 * index + k) for k, size in enumerate(sizes))) ** 2 / 4
    slopes = (at.in_a.detach() * sizes[0]).norm(dim=1) + (at.in_t.detach() * sizes[1]).norm(dim=1)
    bend = at.second_slopes(*(size * probe_vector(size) for size in sizes))
    worth = slopes + sum((change * size).abs().mean(1) for change, size in zip(bend, sizes, strict=True))
    return squares.sqrt() + 1e-6 * at.rows.detach().abs() + 1e-100, worth + TINY


def shortfall(at: PrincipalAt, scales: Tensor) -> Tensor:
    """[runs] distance from feasibility and from complementary slackness, beyond rounding."""
    rows = at.rows.detach()
    missed = (
        torch.where(at.equal | (at.multipliers > 0), rows.abs(), -rows) - 4 * ROUNDING * at.agent.value.abs()[:, None]
    )
    return torch.cat([missed / scales, torch.zeros_like(at.value[:, None])], 1).amax(1)


def solve_runs(stage: Stage, a: Tensor, x: Tensor) -> Outcome:
    state = State(a, [], torch.zeros_like(a[:, :0], dtype=torch.bool))
    steps = torch.zeros_like(stage.lanes)
    trail: list[tuple[Tensor, Tensor]] = []
    n = stage.model.batch.n

    def keep(x: Tensor, at: PrincipalAt) -> None:
        state.a, state.adjoint = at.a.detach(), at.adjoint
        state.rivals = [rival.a.detach() for rival, _ in at.rivals]
        if (len(trail) + 1) * (n + x.shape[1]) <= HISTORY_ENTRIES and len(trail) < 200:
            trail.append((state.a, at.t.detach()))

    for attempt in range(RIVALS + 1):
        for _ in range(PIECES):
            climb = _meet_constraints(stage, state, x, keep)
            x, steps, spent = climb.x, steps + climb.steps, climb.spent
            again = _change_piece(stage, state, climb)
            del climb
            if not again:
                break
        state.a = stage.action.bounds.clamp(state.a)
        t = x if stage.incentives else x[:, n:]
        deviation = find_deviation(stage, state.a, t, state.rivals, 100)
        tempted = (deviation.gain > deviation.slack) & ~deviation.runaway
        if attempt == RIVALS or not tempted.any():
            break
        state.rivals.append(deviation.a)
        state.present = torch.cat([state.present, tempted[:, None]], 1)
    return Outcome(state, x, steps, spent, deviation, trail)


def _meet_constraints(
    stage: Stage, state: State, x: Tensor, keep: Callable[[Tensor, PrincipalAt], None]
) -> Climb[PrincipalAt]:
    """The method of multipliers. With no rows it is a single climb."""
    settings, objective = stage.settings, functools.partial(PrincipalAt, stage, state)
    effort = Effort(settings.outer_steps, settings.cg_steps, settings.tolerance / 10, 1e-3, stage.model.rule.score)
    if not (
        stage.model.equalities or state.rivals or stage.model.batch.target is not None or state.relaxed is not None
    ):
        return maximise(objective, stage.choice, x, effort, keep)
    known, state.multipliers = state.multipliers, None
    scales, worth = row_scales(objective(x))
    state.multipliers = torch.zeros_like(scales)
    if known is not None:
        state.multipliers[:, : known.shape[1]] = known
    stiffness, before = torch.full_like(worth, 100.0), torch.full_like(worth, torch.inf)
    steps = torch.zeros_like(stage.lanes)
    for _ in range(MULTIPLIER_ROUNDS):
        state.penalties = (stiffness * worth)[:, None] / scales**2
        climb = maximise(objective, stage.choice, x, effort._replace(goal=effort.goal / 100), keep)
        x, steps, missed = climb.x, steps + climb.steps, shortfall(climb.at, scales)
        slow = missed > before / 10
        going = (missed > settings.tolerance * 1e-4) & ~(slow & (stiffness >= 1e8)) & ~climb.spent
        if not going.any():
            break
        state.multipliers = torch.where(going[:, None], climb.at.multipliers, state.multipliers)
        stiffness, before = torch.where(slow & going, stiffness * 10, stiffness), missed
    return climb._replace(steps=steps)


def _change_piece(stage: Stage, state: State, climb: Climb[PrincipalAt]) -> bool:
    """Relax the bounds that a stalled run's agent does not press against, and restore those better pressed."""
    at = climb.at
    if at.adjoint is None or at.face.weak is None and state.relaxed is None:  # noqa: RUF021
        return False
    bounds, a = stage.action.bounds, at.a.detach()
    stiffness = at.agent.curve(probe_vector(a)).norm(dim=1, keepdim=True) / a.shape[1] ** 0.5
    unpressed = at.agent.gradient.abs() <= 1e-5 * stiffness * bounds.size_at(a)
    before = torch.zeros_like(unpressed) if state.relaxed is None else state.relaxed
    relaxed = (
        (before | (unpressed & (climb.stalled | climb.spent)[:, None]))
        & ~at.wants_pressure()
        & (bounds.lower < bounds.upper)
    )
    if torch.equal(relaxed, before):
        return False
    state.relaxed, state.multipliers = relaxed, None
    return True
