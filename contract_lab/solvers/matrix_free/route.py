"""From a large model to candidates."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from contract_lab.core.monitor import Monitor
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.batch import typical_point
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.solvers.matrix_free.objective import PrincipalAt, Stage, State
from contract_lab.solvers.matrix_free.runs import (
    Deviation,
    Outcome,
    find_deviation,
    row_scales,
    scattered,
    shortfall,
    solve_runs,
    start_count,
)
from contract_lab.solvers.proposal import Assignment, Candidate, End, Proposal
from contract_lab.solvers.tensors import take

WORKING_ENTRIES = 2**19  # of all runs and samples together


@dataclasses.dataclass(frozen=True, kw_only=True)
class LargeProposal(Proposal):
    state: State  # one run for each row, with its multipliers and rivals
    x: Tensor  # what the principal chose
    deviation: Deviation
    lead: Tensor  # [rows] how much more u1 another local solve reached


def _whole(assignment: Assignment) -> Stage:
    model = assignment.model
    return Stage(model, assignment.settings, model.batch.lanes, model.nodes(), assignment.incentives)


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[LargeProposal]:
    assignment.model.announce(monitor)
    whole = _whole(assignment)
    for rows in _chunks(whole):
        yield _solve_lanes(assignment, whole.only(rows))
        monitor.progress((int(rows[-1]) + 1) / len(whole.lanes))


def _chunks(stage: Stage) -> tuple[Tensor, ...]:
    batch = stage.model.batch
    entries = (batch.n + batch.m) * stage.nodes.shape[1] * start_count(stage) ** 2
    return batch.lanes.split(max(1, WORKING_ENTRIES // entries))


def _search(stage: Stage) -> tuple[Stage, Outcome, Tensor]:
    """Runs from every start, and their u1 [lanes, starts], which is -inf for a run that is not feasible."""
    starts, rows = start_count(stage), torch.arange(len(stage.lanes), device=stage.lanes.device)
    runs = stage.only(rows.repeat_interleave(starts))
    which = torch.arange(starts, device=rows.device).repeat(len(rows))
    x = runs.choice.project(typical_point(runs.choice.bounds))
    if starts > 1:
        x = torch.where(which[:, None] == 0, x, scattered(runs, runs.choice, which, 10_000))
    target = stage.model.batch.target
    a = runs.action.project(typical_point(runs.action.bounds)) if target is None else target[runs.lanes]
    if starts > 1 and runs.agent_responds:  # start on the agent's best branch
        a = runs.climb(a, x).x
        other = find_deviation(runs, a, x, [], 20_000)
        a = torch.where(((other.gain > 0) & ~other.runaway)[:, None], other.a, a)
    outcome = solve_runs(runs, a, x)
    t = outcome.x[:, -stage.model.batch.m :]
    u1 = Oracle(stage.model).at_level(0, stage.nodes).values(runs.lanes, outcome.state.a, t)[:, PRINCIPAL]
    valid = u1.isfinite() & ~(outcome.deviation.gain > outcome.deviation.slack)
    if outcome.state.multipliers is not None:
        at = PrincipalAt(runs, outcome.state, outcome.x)
        valid &= shortfall(at, row_scales(at)[0]) <= stage.settings.tolerance
    return runs, outcome, u1.masked_fill(~valid, -torch.inf).view(-1, starts)


def state_of(state: State, rows: Tensor) -> State:
    fields: dict[str, Any] = {name: x[rows] for name, x in vars(state).items() if isinstance(x, Tensor)}
    return State(**fields, rivals=[rival[rows] for rival in state.rivals])


def _solve_lanes(assignment: Assignment, stage: Stage) -> LargeProposal:
    model, m = stage.model, stage.model.batch.m
    runs, outcome, u1 = _search(stage)
    rows, starts = torch.arange(len(u1), device=u1.device), u1.shape[1]
    best = rows * starts + u1.argmax(1)
    state, x = state_of(outcome.state, best), outcome.x[best]
    all_t = model.settle(runs.lanes, outcome.state.a, outcome.x[:, -m:])
    values = Oracle(model).values(stage.lanes, state.a, all_t[best]).tolist()
    a_shape, t_shape = model.problem.action_box.shape, model.problem.contract_box.shape
    candidates = []
    for row, run in enumerate(best.tolist()):
        optima: list[LocalOptimum] = []
        for value, place in sorted(((v, i) for i, v in enumerate(u1[row].tolist(), row * starts)), reverse=True):
            new = not optima or optima[-1].u1 - value > 1e-8 * (abs(value) + abs(optima[0].u1 - value))
            if value > -torch.inf and new and not outcome.spent[place]:
                optima.append(LocalOptimum(all_t[place].view(t_shape), outcome.state.a[place].view(a_shape), value))
        candidates.append(
            Candidate(
                t=all_t[run].view(t_shape),
                a=state.a[row].view(a_shape),
                u1=values[row][PRINCIPAL],
                u2=values[row][AGENT],
                end=End.BUDGET if outcome.spent[run] else End.STATIONARY,
                history=_history(outcome, run, m),
                steps=int(outcome.steps[run]),
                local_optima=tuple(optima),
            )
        )
    return LargeProposal(
        assignment=assignment,
        lanes=stage.lanes,
        a=state.a,
        t=x[:, -m:],
        candidates=candidates,
        state=state,
        x=x,
        deviation=take(outcome.deviation, best),
        lead=torch.full_like(u1[:, 0], 0.0 if stage.settings.global_search else torch.nan),
    )


def _history(outcome: Outcome, run: int, m: int) -> History:
    """The run's distinct iterates, as far as they were kept, and its last."""
    final = (outcome.state.a[run], outcome.x[run, -m:])
    path: list[tuple[Tensor, Tensor]] = []
    for a, t in outcome.trail:
        if not (path and torch.equal(t[run], path[-1][1])) and len(path) < outcome.steps[run]:
            path.append((a[run], t[run]))
    steps = torch.cat([torch.arange(len(path)).to(outcome.steps), outcome.steps[run, None]])
    return History(steps, *(torch.stack(column) for column in zip(*path, final, strict=True)))


def adopt(assignment: Assignment, a: Tensor, t: Tensor, candidates: list[Candidate]) -> Iterator[LargeProposal]:
    """Points that another solver reached, with what a search of this one's makes of them."""
    whole = _whole(assignment)
    for rows in _chunks(whole):
        stage = whole.only(rows)
        exact = dataclasses.replace(stage, settings=dataclasses.replace(stage.settings, tolerance=Newton().tolerance))
        own = solve_runs(exact, a[rows], t[rows])
        yield LargeProposal(
            assignment=assignment,
            lanes=rows,
            a=a[rows],
            t=t[rows],
            candidates=[candidates[row] for row in rows.tolist()],
            state=State(a[rows], [], own.state.present[:, :0]),
            x=t[rows],
            deviation=find_deviation(stage, a[rows], t[rows], [], 100),
            lead=_search(exact)[2].amax(1) - Oracle(stage.model).values(rows, own.state.a, own.x)[:, PRINCIPAL],
        )
