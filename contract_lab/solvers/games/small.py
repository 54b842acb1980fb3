"""A game of a few agents, solved by the dense route as one agent with beliefs."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

from torch import Tensor

from contract_lab.core.monitor import Monitor
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.forms.claims import Assignment, Candidate, Proposal
from contract_lab.model.expectations import Model
from contract_lab.model.games import BeliefModel, GameModel
from contract_lab.solvers.dense import route as dense

MAX_ACTIONS, MAX_VARIABLES = 16, 72  # of all the agents together; and with the beliefs and the contract


@dataclasses.dataclass(frozen=True, kw_only=True)
class SmallGameProposal(Proposal):
    with_beliefs: dense.DenseProposal

    @property
    def kernel_contract(self) -> Tensor:
        return self.with_beliefs.t


def fits(model: Model) -> bool:
    batch = model.batch
    return (
        batch.n <= MAX_ACTIONS and 2 * batch.n + batch.m <= MAX_VARIABLES and not model.problem.contract_box.projection
    )


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[SmallGameProposal]:
    game = assignment.model
    assert isinstance(game, GameModel)
    for inner in dense.propose(dataclasses.replace(assignment, model=BeliefModel(game)), monitor):
        yield SmallGameProposal(
            assignment=assignment,
            lanes=inner.lanes,
            a=inner.a,
            t=inner.t[:, : game.batch.m],
            candidates=[_without_beliefs(game, candidate) for candidate in inner.candidates],
            kernel=inner.kernel,
            with_beliefs=inner,
        )


def _without_beliefs(game: GameModel, candidate: Candidate) -> Candidate:
    m, shape, history = game.batch.m, game.problem.contract_box.shape, candidate.history
    return dataclasses.replace(
        candidate,
        t=candidate.t[:m].reshape(shape),
        history=History(history.step, history.a, history.t[:, :m]),
        local_optima=tuple(LocalOptimum(x.t[:m].reshape(shape), x.a, x.u1) for x in candidate.local_optima),
    )
