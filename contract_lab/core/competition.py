"""Several principals, each of whom sets a part of the contract."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from contract_lab.core.domains import Box
from contract_lab.core.errors import InputError
from contract_lab.core.game import Game, plays_the_worst
from contract_lab.core.problem import Constraint, Function, Problem, WholeModelFunction, call

EACH_PRINCIPAL = "principal"  # the name under which their utilities join a model's outputs, as its first constraint


class Competition(Problem):
    """The principals pick their contracts at once, and then the agents respond. The answer is a pure equilibrium.

    Its own `principal` is the sum of their utilities, and `stated` is the problem as it was given.

    Args:
        problem: A `Problem` or a `Game` whose `principal` returns one utility for each principal. Row k of the contract
            is hers, and entry k of each constraint binds her alone. So does entry k of a game's `reservation_utility`.
            The actions are continuous, and the agents' response to any contracts is unique.
    """

    stated: Problem

    def __new__(cls, problem: Any = None) -> Competition:
        return object.__new__(_OfAgents if isinstance(_as_stated(problem), Game) else cls)

    def __init__(self, problem: Any) -> None:
        stated = _checked(_as_stated(problem))
        vars(self).update(vars(stated), stated=stated, principal=_Total(stated.principal))
        vars(self)["constraints"] = {EACH_PRINCIPAL: Constraint(stated.principal), **stated.constraints}

    @property
    def principals(self) -> int:
        return self.contract_box.shape[0]

    @property
    def colluding(self) -> Problem:
        """The problem of one principal who sets every row, to maximise the sum of their utilities."""
        return dataclasses.replace(self.stated, principal=self.principal)

    def with_params(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Competition:
        return Competition(self.stated.with_params(values, **more))

    @property
    def structure(self) -> Hashable:
        return Competition, self.stated.structure

    def __repr__(self) -> str:
        return f"Competition({self.stated!r})"


class _OfAgents(Competition, Game):
    """A competition is a `Game` too, if it has several agents."""


@dataclass(frozen=True)
class _Total(WholeModelFunction):
    each: Function
    positional = 3

    def __call__(self, /, *args: Any, **params: Any) -> Any:
        return call(self.each, args, params).sum()


def _as_stated(problem: Any) -> Any:
    return problem.problem() if callable(getattr(problem, "problem", None)) else problem


def _checked(problem: Any) -> Problem:
    if type(problem) not in (Problem, Game):
        raise InputError("problem", type(problem).__name__, "give a cl.Problem or a cl.Game.")
    for key, box in (("action", problem.action_box), ("contract", problem.contract_box)):
        if type(box) is not Box:
            raise InputError(key, type(box).__name__, "a competition needs a plain cl.Box here.")
    if problem.contract_box.shape[:1] in ((), (1,)):
        cure = "give the contract a row for each principal, and at least two, as in cl.Box(0, 1, shape=(2,))."
        raise InputError("contract", problem.contract_box.shape, cure)
    given = {"free_schedule": problem.free_schedule or None, "target_action": problem.target_action}
    given |= {"settle": problem.settle, "equilibrium": "worst" if plays_the_worst(problem) else None}
    given["agent_constraints"] = list(problem.agent_constraints) or None
    for key, value in given.items():
        if value is not None:
            raise InputError(key, value, "a competition does not take this; leave it out.")
    for name, constraint in problem.constraints.items():
        if constraint.equality or name == EACH_PRINCIPAL:
            cure = "a competition takes no equality; solve it for one entry." if constraint.equality else "rename it."
            raise InputError(f"constraints.{name}", constraint.function, cure)
    one_each = isinstance(problem, Game) and problem.players == problem.contract_box.shape[0]
    if problem.reservation_utility is not None and not one_each:
        cure = "it would bind every principal at once; give each an agent, or count the agent's rent in her utility."
        raise InputError("reservation_utility", problem.reservation_utility, cure)
    return problem
