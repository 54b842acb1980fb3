"""Build a batch's model, pick its solver, have the answers judged, and solve again where the judge asks."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import torch

from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError
from contract_lab.core.monitor import Monitor
from contract_lab.core.repeated import Repeated
from contract_lab.core.resources import COLLECTOR_PAUSED
from contract_lab.core.settings import Integration, Newton, Paper, Solver
from contract_lab.core.solution import Solution
from contract_lab.core.status import Status
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model
from contract_lab.model.games import GameModel
from contract_lab.model.menu import Menu
from contract_lab.model.preflight import build_model
from contract_lab.model.profile_menu import ProfileMenu
from contract_lab.solvers.choices import route as choices
from contract_lab.solvers.dense import route as dense
from contract_lab.solvers.games import small as small_games
from contract_lab.solvers.matrix_free import route as matrix_free
from contract_lab.solvers.paper import route as paper
from contract_lab.solvers.proposal import Assignment, Proposal
from contract_lab.solvers.repeated import route as repeated
from contract_lab.solvers.schedule import route as schedule
from contract_lab.verify.judge import Retry, Verdict, judge

EAGER_NOTE = "The compiled model disagreed with plain torch or was not finite, so this run was solved again eagerly."
MAX_SEPARATE_DEVIATIONS = 2**22  # agents times actions times nodes, which one evaluation then holds in memory
NETWORK_NODES = 200
_METHOD_FAILED = (
    Status.STALLED,
    Status.BUDGET_SPENT,
    Status.LOCAL_OPTIMUM,
    Status.AGENT_DEVIATES,
    Status.SINGULAR_HESSIAN,
)


class _NotesOnly(Monitor):
    """For a second attempt at some lanes, which must not touch the batch's progress or checkpoint."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor

    def note(self, text: str) -> None:
        self.monitor.note(text)


@torch.no_grad()
def solve_batch(
    batch: Batch, settings: Solver, crn: Integration, monitor: Monitor, incentives: bool = True
) -> list[Solution]:
    """One judged solution for each lane. Without `incentives` the principal dictates the action."""
    model = build_model(batch, crn, prefer_quadrature=isinstance(settings, Newton))
    model = _resolving_a_network(model) if isinstance(settings, Newton) else model
    solutions = _solve(model, settings, crn, monitor, incentives)
    lanes = [lane for lane, solution in enumerate(solutions) if solution.status in _METHOD_FAILED]
    if lanes and isinstance(settings, Newton) and _has_two_routes(model):
        again = _solve(model.for_batch(batch.select(lanes)), settings, crn, _NotesOnly(monitor), incentives, True)
        for lane, solution in zip(lanes, again, strict=True):
            solutions[lane] = solution if solution.converged else solutions[lane]
    for warning in dict.fromkeys(note for x in solutions for note in x.notes if note.startswith("WARNING")):
        monitor.note(warning)
    return solutions


def _solve(
    model: Model, settings: Solver, crn: Integration, monitor: Monitor, incentives: bool, second: bool = False
) -> list[Solution]:
    """`second` takes the other of the two routes that can solve the model."""
    verdicts: dict[int, Verdict] = {}
    for proposal in _propose(model, settings, crn, monitor, incentives, second):
        with COLLECTOR_PAUSED:
            verdicts.update(zip(proposal.lanes.tolist(), judge(proposal), strict=True))
    solutions = [verdicts[lane].solution for lane in range(len(model.batch))]
    for retry in Retry:
        lanes = [lane for lane, verdict in verdicts.items() if verdict.retry == retry]
        attempt = _next_attempt(model.for_batch(model.batch.select(lanes)), settings, retry) if lanes else None
        if attempt is not None:
            for lane, solution in zip(
                lanes, _solve(*attempt, crn, _NotesOnly(monitor), incentives, second), strict=True
            ):
                solutions[lane] = solution
    return solutions


def _resolving_a_network(model: Model) -> Model:
    """A network learns the errors of a small rule, and more nodes cost it less than solving again."""
    while model.problem.contract_box.starts_at_centre and model.rule.kind == "quadrature":
        if model.nodes().shape[1] >= NETWORK_NODES or (finer := model.rule.refined()) is None:
            break
        model = model.with_rule(finer)
    return model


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
        return choices.propose(assignment, monitor, ProfileMenu if isinstance(model, GameModel) else Menu)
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
