"""A game of a few agents, solved by the dense route as one agent with beliefs."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

from torch import Tensor

from contract_lab.core.monitor import Monitor
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.forms.claims import Assignment, Candidate
from contract_lab.forms.dense.claim import DenseProposal, SmallGameProposal
from contract_lab.forms.dense.expansion import NEAR_DEVIATION
from contract_lab.model.expectations import Model
from contract_lab.model.games import BeliefModel, GameModel
from contract_lab.numerics.boxes import distance
from contract_lab.solvers.dense import route as dense
from contract_lab.solvers.dense.challengers import feasible_u1
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.games.other_equilibria import find_equilibria

MAX_JOINT_ACTIONS = 16  # of all the agents together


def fits(model: Model) -> bool:
    batch = model.batch
    variables = 2 * batch.n + batch.m  # the actions, the beliefs and the contract
    small = batch.n <= MAX_JOINT_ACTIONS and variables <= dense.MAX_VARIABLES
    return small and not model.problem.contract_box.projection


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[SmallGameProposal]:
    assert isinstance(assignment.model, GameModel)
    task = dense.make_task(dataclasses.replace(assignment, model=BeliefModel(assignment.model)), assignment.warm)
    yield from propose_for(task, assignment, monitor)


def propose_for(task: Task, assignment: Assignment, monitor: Monitor) -> Iterator[SmallGameProposal]:
    """`propose`, for a caller that has further use for the task, whose model is the one with beliefs."""
    game = assignment.model
    assert isinstance(game, GameModel)
    for alone in dense.propose_for(task, dataclasses.replace(assignment, model=task.oracle.model), monitor):
        inner, equilibria = _with_other_equilibria(task, alone)
        yield SmallGameProposal(
            assignment=assignment,
            lanes=inner.lanes,
            a=inner.a,
            t=inner.t[:, : game.batch.m],
            candidates=[_without_beliefs(game, candidate) for candidate in inner.candidates],
            kernel=inner.kernel,
            with_beliefs=inner,
            equilibria=equilibria,
        )


def _with_other_equilibria(task: Task, inner: DenseProposal) -> tuple[DenseProposal, list[Tensor]]:
    """The equilibria under each row's contract. Any other that meets the constraints counts as its `best_other`."""
    if not task.settings.global_search:
        return inner, [inner.a[:0]] * len(inner.a)
    batch, candidates, equilibria = task.oracle.batch, [], []
    for lane, a, t, candidate in zip(inner.lanes[:, None], inner.a, inner.t, inner.candidates, strict=True):
        z = find_equilibria(task, lane, t[None])
        others = z[distance(batch.action[lane], a[None], z[None, :, : batch.n])[0] > NEAR_DEVIATION]
        u1 = feasible_u1(task, lane.expand(len(others)), others).tolist()
        candidates.append(dataclasses.replace(candidate, best_other=max([candidate.best_other, *u1])))
        equilibria.append(z[:, : batch.n])
    return dataclasses.replace(inner, candidates=candidates), equilibria


def _without_beliefs(game: GameModel, candidate: Candidate) -> Candidate:
    m, shape, history = game.batch.m, game.problem.contract_box.shape, candidate.history
    return dataclasses.replace(
        candidate,
        t=candidate.t[:m].reshape(shape),
        history=History(history.step, history.a, history.t[:, :m]),
        local_optima=tuple(LocalOptimum(x.t[:m].reshape(shape), x.a, x.u1) for x in candidate.local_optima),
    )
