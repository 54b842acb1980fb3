"""Build a batch's model, send it down its route, have the answers judged, and solve again where the judge asks."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from contract_lab.core.clock import CUT_SHORT, Allowance, Clock, running
from contract_lab.core.monitor import Monitor
from contract_lab.core.progress import showing_progress, tick
from contract_lab.core.resources import COLLECTOR_PAUSED
from contract_lab.core.settings import Integration, Newton, Solver
from contract_lab.core.solution import RouteTaken, Solution
from contract_lab.core.status import Status
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model
from contract_lab.model.preflight import build_model
from contract_lab.routes.memory import Memory
from contract_lab.routes.table import Request, Route, routes_for
from contract_lab.solvers.dense import route as dense
from contract_lab.verify.judge import Retry, judge

EAGER_NOTE = "The compiled model disagreed with plain torch or was not finite, so this run was solved again eagerly."
NETWORK_NODES = 200
SAME_U1 = 1e-7  # relative difference within which two routes have found the same optimum
_METHOD_FAILED = (
    Status.STALLED,
    Status.BUDGET_SPENT,
    Status.LOCAL_OPTIMUM,
    Status.AGENT_DEVIATES,
    Status.SINGULAR_HESSIAN,
    Status.INFEASIBLE,  # by a search, which the other route's starts may refute
)


class _NotesOnly(Monitor):
    """For a second attempt at some lanes, which must not touch the batch's progress or checkpoint."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor

    def note(self, text: str) -> None:
        self.monitor.note(text)


class _Followed(_NotesOnly):
    """Passes everything on, and remembers how far the batch has come."""

    fraction = 0.0

    def progress(self, fraction: float) -> None:
        self.fraction = fraction
        self.monitor.progress(fraction)
        tick()

    def save(self, state: dict[str, np.ndarray]) -> None:
        self.monitor.save(state)

    def load(self) -> dict[str, np.ndarray] | None:
        return self.monitor.load()

    def describe(self) -> str:
        return "Contract Lab is solving" + (f": {self.fraction:.0%} done" if 0 < self.fraction < 1 else "")


class _Attempt(NamedTuple):
    request: Request
    route: Route
    taken: RouteTaken


class _Answer(NamedTuple):
    solution: Solution
    allowance: Allowance

    def cut_short(self) -> _Answer:
        return self._replace(allowance=CUT_SHORT)


@torch.no_grad()
def solve_batch(
    batch: Batch, settings: Solver, crn: Integration, monitor: Monitor, memory: Memory | None = None
) -> list[Solution]:
    """One judged solution for each lane. A `memory` carries the model and the answers from one call to the next."""
    limit = (settings.time_limit if isinstance(settings, Newton) else None) or math.inf
    clock, followed = Clock(limit), _Followed(monitor)
    with showing_progress(followed.describe):
        build = functools.partial(_checked_model, batch, settings, crn)
        model, warm = (build(), None) if memory is None else memory.recall(batch, (settings, crn), build)
        request = Request(model, settings, crn, warm)
        routes = routes_for(request)
        answers = _solve(first := _Attempt(request, *next(routes)), followed, clock)
        doubtful = [lane for lane, answer in enumerate(answers) if _is_doubtful(first, lane, answer.solution)]
        if doubtful and (second := next(routes, None)) is not None:
            for lane, other in _again(_Attempt(request, *second), answers, doubtful, monitor):
                if other.allowance.cut_short or _replaces(other.solution, answers[lane].solution):
                    answers[lane] = other
    solutions = [_out_of_time(solution, limit) if allowance.cut_short else solution for solution, allowance in answers]
    for warning in dict.fromkeys(note for x in solutions for note in x.notes if note.startswith("WARNING")):
        monitor.note(warning)
    if memory is not None:
        memory.keep(batch, solutions)
    return solutions


def _checked_model(batch: Batch, settings: Solver, crn: Integration) -> Model:
    model = build_model(batch, crn, prefer_quadrature=isinstance(settings, Newton))
    return _resolving_a_network(model) if isinstance(settings, Newton) else model


def _solve(attempt: _Attempt, monitor: Monitor, clock: Clock) -> list[_Answer]:
    """Solve every lane by one route, and again by it wherever the judge asks."""
    judged: dict[int, _Answer] = {}
    retries: dict[int, Retry | None] = {}
    with running(clock):
        tick()
        for proposal in attempt.route.propose(attempt.request, monitor):
            with COLLECTOR_PAUSED:
                verdicts = judge(proposal, attempt.taken)
            allowance = clock.charge(len(verdicts))
            for lane, verdict in zip(proposal.lanes.tolist(), verdicts, strict=True):
                judged[lane], retries[lane] = _Answer(verdict.solution, allowance), verdict.retry
    answers = [judged[lane] for lane in range(len(judged))]
    for retry in Retry:
        lanes = [lane for lane, asked in retries.items() if asked == retry]
        if lanes and (request := _amended(attempt.request, retry)) is not None:
            for lane, answer in _again(attempt._replace(request=request), answers, lanes, monitor):
                answers[lane] = answer
    return answers


def _again(
    attempt: _Attempt, answers: list[_Answer], lanes: list[int], monitor: Monitor
) -> Iterator[tuple[int, _Answer]]:
    """Solve some lanes anew in the time that they have left. Where that is too little, the earlier answer stands."""
    yield from ((lane, answers[lane].cut_short()) for lane in lanes if answers[lane].allowance.seconds_left <= 0)
    if not (lanes := [lane for lane in lanes if answers[lane].allowance.seconds_left > 0]):
        return
    clock, model = (
        Clock(sum(answers[lane].allowance.seconds_left for lane in lanes) / len(lanes)),
        attempt.request.model,
    )
    request = attempt.request._replace(model=model.for_batch(model.batch.select(lanes)), warm=None)
    for lane, new in zip(lanes, _solve(attempt._replace(request=request), _NotesOnly(monitor), clock), strict=True):
        stands = new.allowance.cut_short and math.isfinite(answers[lane].solution.total_u1)
        yield lane, answers[lane].cut_short() if stands else new


def _out_of_time(solution: Solution, limit: float) -> Solution:
    """Mark a solution as cut short. Its search then establishes neither an optimum, nor that there is none."""
    found = solution.certificate
    certificate = dataclasses.replace(
        found,
        evidence="search" if found.evidence == "proof" else found.evidence,
        searched=f"only what time_limit allowed of this: {found.searched}",
        remedy=(
            f"The solve ran out of time at time_limit={limit:g} seconds. This is the best contract that it had "
            "reached, and may be neither optimal nor feasible. Raise time_limit, or remove it."
        ),
    )
    return dataclasses.replace(solution, status=Status.BUDGET_SPENT, certificate=certificate)


def _resolving_a_network(model: Model) -> Model:
    """Give a network a finer rule from the start, since it would learn the errors of a small one."""
    while model.problem.contract_box.holds_weights and model.rule.kind == "quadrature":
        if model.nodes().shape[1] >= NETWORK_NODES or (finer := model.rule.refined()) is None:
            break
        model = model.with_rule(finer)
    return model


def _is_doubtful(attempt: _Attempt, lane: int, found: Solution) -> bool:
    """Whether the method failed, or there may be ties which only the dense route looks for."""
    if not found.converged:
        return found.status in _METHOD_FAILED
    model, settings = attempt.request.model, attempt.request.settings
    searched = isinstance(settings, Newton) and settings.global_search and attempt.route.name == "matrix-free"
    return searched and dense.fits(model) and dense.may_be_indifferent(model, lane, found.t)


def _replaces(new: Solution, old: Solution) -> bool:
    """Whether a second route's answer is the better. The agent obeys a local optimum, so a higher one counts too."""
    if not old.converged:
        return new.converged
    return (new.converged or new.status == Status.LOCAL_OPTIMUM) and new.u1 > old.u1 + SAME_U1 * abs(old.u1)


def _amended(request: Request, retry: Retry) -> Request | None:
    """The request with the change that the judge asks for, or None if that cannot be had."""
    if retry == Retry.EAGERLY:
        model = copy.copy(request.model)
        model.notes = [*model.notes, EAGER_NOTE]
        return request._replace(model=model, settings=dataclasses.replace(request.settings, compile=False))
    finer = request.model.rule.refined()
    return None if finer is None else request._replace(model=request.model.with_rule(finer))
