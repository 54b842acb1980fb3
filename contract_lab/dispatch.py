"""Build a batch's model, pick its solver, have the answers judged, and solve again where the judge asks."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from contract_lab.core.clock import CUT_SHORT, Clock, Lap, running
from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError
from contract_lab.core.monitor import Monitor
from contract_lab.core.progress import showing_progress, tick
from contract_lab.core.repeated import Repeated
from contract_lab.core.resources import COLLECTOR_PAUSED
from contract_lab.core.settings import Integration, Newton, Paper, Solver
from contract_lab.core.solution import Solution
from contract_lab.core.status import Status
from contract_lab.forms.claims import Assignment, Proposal
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model
from contract_lab.model.games import GameModel
from contract_lab.model.preflight import build_model
from contract_lab.solvers.choices import route as choices
from contract_lab.solvers.dense import route as dense
from contract_lab.solvers.games import small as small_games
from contract_lab.solvers.matrix_free import route as matrix_free
from contract_lab.solvers.paper import route as paper
from contract_lab.solvers.repeated import route as repeated
from contract_lab.solvers.schedule import route as schedule
from contract_lab.verify.judge import Retry, judge

EAGER_NOTE = "The compiled model disagreed with plain torch or was not finite, so this run was solved again eagerly."
MAX_SEPARATE_DEVIATIONS = 2**22  # agents times actions times nodes, which one evaluation then holds in memory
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


class _Answer(NamedTuple):
    solution: Solution
    lap: Lap

    def cut_short(self) -> _Answer:
        return self._replace(lap=CUT_SHORT)


@torch.no_grad()
def solve_batch(
    batch: Batch, settings: Solver, crn: Integration, monitor: Monitor, incentives: bool = True
) -> list[Solution]:
    """One judged solution for each lane. Without `incentives` the principal dictates the action."""
    limit = (settings.time_limit if isinstance(settings, Newton) else None) or math.inf
    clock, followed = Clock(limit), _Followed(monitor)
    with showing_progress(followed.describe):
        model = build_model(batch, crn, prefer_quadrature=isinstance(settings, Newton))
        model = _resolving_a_network(model) if isinstance(settings, Newton) else model
        answers = _solve(model, settings, crn, followed, clock, incentives)
        if isinstance(settings, Newton) and (lanes := _for_the_other_route(model, settings, answers, incentives)):
            for lane, other in _again(answers, lanes, model, settings, crn, monitor, incentives, second=True):
                if other.lap.cut_short or _replaces(other.solution, answers[lane].solution):
                    answers[lane] = other
    solutions = [_out_of_time(solution, limit) if lap.cut_short else solution for solution, lap in answers]
    for warning in dict.fromkeys(note for x in solutions for note in x.notes if note.startswith("WARNING")):
        monitor.note(warning)
    return solutions


def _solve(
    model: Model,
    settings: Solver,
    crn: Integration,
    monitor: Monitor,
    clock: Clock,
    incentives: bool,
    second: bool = False,
) -> list[_Answer]:
    """`second` takes the other of the two routes that can solve the model."""
    judged: dict[int, _Answer] = {}
    retries: dict[int, Retry | None] = {}
    with running(clock):
        tick()
        for proposal in _propose(model, settings, crn, monitor, incentives, second):
            with COLLECTOR_PAUSED:
                verdicts = judge(proposal)
            lap = clock.lap(len(verdicts))
            for lane, verdict in zip(proposal.lanes.tolist(), verdicts, strict=True):
                judged[lane], retries[lane] = _Answer(verdict.solution, lap), verdict.retry
    answers = [judged[lane] for lane in range(len(model.batch))]
    for retry in Retry:
        lanes = [lane for lane, asked in retries.items() if asked == retry]
        for lane, answer in _again(answers, lanes, model, settings, crn, monitor, incentives, second, retry):
            answers[lane] = answer
    return answers


def _again(
    answers: list[_Answer],
    lanes: list[int],
    model: Model,
    settings: Solver,
    crn: Integration,
    monitor: Monitor,
    incentives: bool,
    second: bool,
    retry: Retry | None = None,
) -> Iterator[tuple[int, _Answer]]:
    """Solve some lanes anew in the time that they have left. Where that is too little, the earlier answer stands."""
    yield from ((lane, answers[lane].cut_short()) for lane in lanes if answers[lane].lap.seconds_left <= 0)
    if not (lanes := [lane for lane in lanes if answers[lane].lap.seconds_left > 0]):
        return
    clock = Clock(sum(answers[lane].lap.seconds_left for lane in lanes) / len(lanes))
    model = model.for_batch(model.batch.select(lanes))
    if (attempt := (model, settings) if retry is None else _next_attempt(model, settings, retry)) is not None:
        for lane, new in zip(lanes, _solve(*attempt, crn, _NotesOnly(monitor), clock, incentives, second), strict=True):
            stands = new.lap.cut_short and math.isfinite(answers[lane].solution.u1)
            yield lane, answers[lane].cut_short() if stands else new


def _out_of_time(solution: Solution, limit: float) -> Solution:
    """A search that was cut short establishes nothing: neither an optimum, nor that there is none."""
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
    """A network learns the errors of a small rule, and more nodes cost it less than solving again."""
    while model.problem.contract_box.starts_at_centre and model.rule.kind == "quadrature":
        if model.nodes().shape[1] >= NETWORK_NODES or (finer := model.rule.refined()) is None:
            break
        model = model.with_rule(finer)
    return model


def _for_the_other_route(model: Model, settings: Newton, answers: list[_Answer], incentives: bool) -> list[int]:
    """The lanes on which the method failed, and those that may have ties which only the dense route looks for."""
    if not _has_two_routes(model):
        return []
    ties_unseen = incentives and settings.global_search and matrix_free.is_better(model)
    return [
        lane
        for lane, (found, _) in enumerate(answers)
        if found.status in _METHOD_FAILED
        or (ties_unseen and found.converged and dense.may_be_indifferent(model, lane, found.t))
    ]


def _replaces(new: Solution, old: Solution) -> bool:
    """A local optimum is a contract that the agent obeys, so a higher one refutes an answer that seemed converged."""
    if not old.converged:
        return new.converged
    return (new.converged or new.status == Status.LOCAL_OPTIMUM) and new.u1 > old.u1 + SAME_U1 * abs(old.u1)


def _has_two_routes(model: Model) -> bool:
    own_route = model.problem.free_schedule or isinstance(model.problem.action_box, Choices)
    return not (own_route or isinstance(model, GameModel)) and dense.fits(model) and matrix_free.may_help(model)


def _next_attempt(model: Model, settings: Solver, retry: Retry) -> tuple[Model, Solver] | None:
    if retry == Retry.EAGERLY:
        model.notes = [*model.notes, EAGER_NOTE]
        return model, dataclasses.replace(settings, compile=False)
    finer = model.rule.refined()
    return None if finer is None else (model.with_rule(finer), settings)


def _propose(
    model: Model, settings: Solver, crn: Integration, monitor: Monitor, incentives: bool, second: bool
) -> Iterator[Proposal]:
    finite = isinstance(model.problem.action_box, Choices)
    if isinstance(settings, Paper):
        if isinstance(model, GameModel):
            cure = (
                "its conjugate gradients need one agent's symmetric Hessian, which a game lacks; use the newton solver."
            )
            raise InputError("solver", "paper", cure)
        if finite:
            raise InputError("solver", "paper", "finitely many actions have no gradient; use the newton solver.")
        return paper.propose(model, settings, crn, monitor)
    assignment = Assignment(model, settings, crn, incentives)
    if isinstance(model.problem, Repeated):
        return repeated.propose(assignment, monitor)
    if finite:
        return choices.propose(assignment, monitor)
    if isinstance(model, GameModel) and incentives and model.problem.players > 1:
        if small_games.fits(model):
            return small_games.propose(assignment, monitor)
        work = model.problem.players * model.batch.n * model.nodes().shape[1]
        if not model.deviates_at_once and work > MAX_SEPARATE_DEVIATIONS:
            cure = "a game this large must name `own` in `agents`, and state expected utilities with no noise=."
            raise InputError("action", model.problem.action_box.shape, cure)
        return matrix_free.propose(assignment, monitor)
    if model.problem.free_schedule and (incentives or schedule.shares_risk(model)):
        return schedule.propose(assignment, monitor)
    if dense.fits(model) and matrix_free.is_better(model) == second:
        return dense.propose(assignment, monitor)
    return matrix_free.propose(assignment, monitor)
