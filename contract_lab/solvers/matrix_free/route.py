"""From a large model to certified solutions."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.monitor import Monitor
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History, LocalOptimum, Solution
from contract_lab.core.status import Status
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.batch import typical_point
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model
from contract_lab.solvers.matrix_free.certify import certify
from contract_lab.solvers.matrix_free.objective import PrincipalAt, Stage, State
from contract_lab.solvers.matrix_free.runs import (
    Outcome,
    find_deviation,
    row_scales,
    scattered,
    shortfall,
    solve_runs,
    start_count,
)
from contract_lab.solvers.matrix_free.statics import Sensitivity
from contract_lab.solvers.tensors import take

WORKING_ENTRIES = 2**19  # of all runs and samples together
FINEST_LEVEL = 4


def solve(model: Model, settings: Newton, monitor: Monitor, incentives: bool = True) -> list[Solution]:
    model.announce(monitor)
    whole = Stage(model, settings, model.batch.lanes, model.nodes(), incentives)
    solutions: list[Solution] = []
    for rows in _chunks(whole):
        solutions += _solve_lanes(whole.only(rows), 0)
        monitor.progress(len(solutions) / len(model.batch))
    return solutions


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


def _state_of(state: State, rows: Tensor) -> State:
    fields: dict[str, Any] = {name: x[rows] for name, x in vars(state).items() if isinstance(x, Tensor)}
    return State(**fields, rivals=[rival[rows] for rival in state.rivals])


def _solve_lanes(stage: Stage, level: int) -> list[Solution]:
    model, m = stage.model, stage.model.batch.m
    runs, outcome, u1 = _search(stage)
    rows, starts = torch.arange(len(u1), device=u1.device), u1.shape[1]
    best = rows * starts + u1.argmax(1)
    state, x = _state_of(outcome.state, best), outcome.x[best]
    lead = torch.zeros_like(u1[:, 0]) if stage.settings.global_search else torch.full_like(u1[:, 0], torch.nan)
    verdicts = certify(stage, state, x, outcome.spent[best], take(outcome.deviation, best), lead, level)
    all_t = model.settle(runs.lanes, outcome.state.a, outcome.x[:, -m:])
    values = Oracle(model).at_level(level).reported_values(stage.lanes, state.a, all_t[best]).tolist()
    a_shape, t_shape = model.problem.action_box.shape, model.problem.contract_box.shape
    solutions = []
    for row, (run, (status, certificate)) in enumerate(zip(best.tolist(), verdicts, strict=True)):
        if status == Status.INTEGRATION_ERROR and level < FINEST_LEVEL:
            finer = dataclasses.replace(stage.only(rows[row, None]), nodes=model.nodes(level + 1))
            solutions += _solve_lanes(finer, level + 1)
            continue
        optima: list[LocalOptimum] = []
        for value, place in sorted(((v, i) for i, v in enumerate(u1[row].tolist(), row * starts)), reverse=True):
            new = not optima or optima[-1].u1 - value > 1e-8 * (abs(value) + abs(optima[0].u1 - value))
            if value > -torch.inf and new and not outcome.spent[place]:
                optima.append(LocalOptimum(all_t[place].view(t_shape), outcome.state.a[place].view(a_shape), value))
        one = rows[row, None]
        solutions.append(
            Solution(
                t=all_t[run].view(t_shape),
                a=state.a[row].view(a_shape),
                u1=values[row][PRINCIPAL],
                u2=values[row][AGENT],
                status=status,
                certificate=certificate,
                problem=model.batch.problems[int(stage.lanes[row])],
                history=_history(outcome, run, m),
                steps=int(outcome.steps[run]),
                local_optima=tuple(optima),
                sensitivity=Sensitivity(stage.only(one), _state_of(state, one), x[one]) if stage.incentives else None,
            )
        )
    return solutions


def _history(outcome: Outcome, run: int, m: int) -> History:
    """The run's distinct iterates, as far as they were kept, and its last."""
    final = (outcome.state.a[run], outcome.x[run, -m:])
    path: list[tuple[Tensor, Tensor]] = []
    for a, t in outcome.trail:
        if not (path and torch.equal(t[run], path[-1][1])) and len(path) < outcome.steps[run]:
            path.append((a[run], t[run]))
    steps = torch.cat([torch.arange(len(path)).to(outcome.steps), outcome.steps[run, None]])
    return History(steps, *(torch.stack(column) for column in zip(*path, final, strict=True)))


def examine(model: Model, settings: Newton, a: Tensor, t: Tensor) -> list[tuple[Status, Certificate]]:
    """Certify, to `settings.tolerance`, a point in each lane that another solver reached."""
    whole = Stage(model, settings, model.batch.lanes, model.nodes())
    verdicts = []
    for rows in _chunks(whole):
        stage = whole.only(rows)
        exact = dataclasses.replace(stage, settings=dataclasses.replace(settings, tolerance=Newton().tolerance))
        own = solve_runs(exact, a[rows], t[rows])
        lead = _search(exact)[2].amax(1) - Oracle(model).values(rows, own.state.a, own.x)[:, PRINCIPAL]
        state = State(a[rows], [], own.state.present[:, :0])
        deviation = find_deviation(stage, a[rows], t[rows], [], 100)
        verdicts += certify(stage, state, t[rows], torch.ones_like(own.spent), deviation, lead)
    return verdicts
