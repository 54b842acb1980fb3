"""The ways to propose a start for a local solve.

A first start needs only the problem. Each of the others also sees the first run, and yields any number of starts.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.large.lane import Lane
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT
from contract_lab.numerics.batched import finite
from contract_lab.numerics.points import mixed_seed
from contract_lab.solvers.dense.trials import HOPELESS_SHORTFALL
from contract_lab.solvers.matrix_free.corners import implementing
from contract_lab.solvers.matrix_free.runs import ROUGH, Run
from contract_lab.solvers.matrix_free.sqp import Sqp
from contract_lab.solvers.matrix_free.tables import is_banded

SEARCH_ENTRIES = 2**14  # of all starts together; a larger problem gets fewer starts
FEW_ENTRIES = 4  # up to this many, the contract is probed along each axis and needs no sweep
SWEEP_STEPS = 48  # which cost about as much as one local solve
RETREATS = 4  # halvings of the way to a random start
TARGET_STEPS = 10  # for a start that only has to come near its target action
TARGET_SHARES = (0.5, 0.85, 0.15)  # of the way across the action's domain


def start_count(stage: Stage) -> int:
    """The starts that the settings ask for and the problem's size allows."""
    lane = stage.lane
    return max(1, min(lane.settings.starts, SEARCH_ENTRIES // (lane.n + lane.m))) if lane.settings.global_search else 1


def usual_start(stage: Stage) -> Iterate:
    return stage.start(stage.lane.usual_contract(), stage.lane.action.typical)


def start_off_the_bounds(stage: Stage) -> Iterate:
    """The usual contract, moved so that no action rests on a bound, where it would have no hypergradient."""
    if not stage.has_corners:
        return usual_start(stage)
    space, x = stage.lane.action, stage.lane.usual_contract()
    response = stage.agent.respond(space.typical, x, ROUGH).at.x
    held = space.sides(response) != 0
    a = torch.where(held, space.typical, response)
    return stage.start(implementing(stage, x, a, space.movable) if held.any() else x, a)


def start_inducing(stage: Stage, a: Tensor | None = None) -> Iterate:
    """Near the cheapest contract that makes the agent stationary at `a`: Grossman and Hart's first step."""
    a, x = stage.lane.action.typical if a is None else a, stage.lane.usual_contract()
    if is_banded(stage, a, x):  # A table's local solve starts with this very step.
        return stage.start(x, a)
    aimed = stage.start(x, a).aiming_at(a, stage)
    return Sqp(stage, aimed, ROUGH).run(steps=TARGET_STEPS).iterate.with_pins(None, a)


def least_action(stage: Stage, first: Run) -> Iterator[Iterate]:
    lowest = stage.lane.action.corner(-1)
    yield stage.start(stage.lane.usual_contract(), lowest).with_pins(stage.lane.action.sides(lowest), lowest)


def actions_across_the_domain(stage: Stage, first: Run) -> Iterator[Iterate]:
    lowest, highest = stage.lane.action.corner(-1), stage.lane.action.corner(1)
    for share in TARGET_SHARES[: stage.lane.settings.starts - 1]:
        yield start_inducing(stage, lowest.lerp(highest, share))


def every_task_shut(stage: Stage, first: Run) -> Iterator[Iterate]:
    if stage.has_corners:
        yield stage.start(stage.lane.contract.corner(-1), stage.lane.action.corner(-1))


def every_task_at_its_cap(stage: Stage, first: Run) -> Iterator[Iterate]:
    if stage.has_corners and stage.lane.action.bounds.upper.isfinite().any():
        yield stage.start(stage.lane.contract.corner(1), stage.lane.action.corner(1))


def swept(stage: Stage, first: Run) -> Iterator[Iterate]:
    """Raise all entries together across their range, and put each where the integral of its own slope is highest.

    With separate tasks that scans every one of them at once, and so finds a narrow peak that few starts would.
    """
    space, best = stage.lane.contract, first.iterate
    if (
        stage.lane.m <= FEW_ENTRIES
        or not stage.agent_chooses
        or stage.lane.target is not None
        or start_count(stage) == 1
    ):
        return
    lowest, highest = space.corner(-1), torch.maximum(space.corner(1), space.project(2 * best.x))
    at = PrincipalAt(stage, dataclasses.replace(best.with_pins(None, best.a), x=lowest), ROUGH)
    height, top, x = torch.zeros_like(lowest), torch.zeros_like(lowest), lowest
    for step in in_time(range(1, SWEEP_STEPS + 1)):
        last, at = at, at.moved(space.project(lowest.lerp(highest, step / SWEEP_STEPS)), ROUGH)
        height += finite((last.gradient + at.gradient) * (at.x - last.x) / 2)
        x, top = torch.where(height > top, at.x, x), torch.maximum(height, top)
    yield stage.start(space.project(x), best.a)


def at_random(stage: Stage, first: Run) -> Iterator[Iterate]:
    """The action is random too, unless the agent has shown one peak only, to which any guess leads."""
    lane = stage.lane
    for index in range(1, start_count(stage)):
        seeds = (mixed_seed(lane.seed, 10_000 * k + index) for k in (1, 2))
        x, a = (space.random(seed, index) for space, seed in zip((lane.contract, lane.action), seeds, strict=True))
        a = a if first.other_peaks else lane.action.typical
        yield stage.start(_within_reach(lane, a, x), a)


def _within_reach(lane: Lane, a: Tensor, x: Tensor) -> Tensor:
    """`x`, drawn towards the usual contract while it misses a constraint hopelessly, as under a CARA utility."""
    usual = lane.usual_contract()
    if not lane.model.equalities:
        return x
    ordinary = lane.outputs(a, usual).values.abs()
    for _ in range(RETREATS):
        rows = lane.outputs(a, x).values[FIRST_CONSTRAINT:]
        if (-rows <= HOPELESS_SHORTFALL * (ordinary[FIRST_CONSTRAINT:] + ordinary[AGENT])).all():
            break
        x = x.lerp(usual, 0.5)
    return x
