"""The first best as an ordinary problem, by one of two rewritings.

As a rule the action joins the contract, and the agent has nothing left to choose. A contract is a vector in a box, so
that cannot be done with finitely many actions, or with a free wage that must vary to share risk. Those problems keep
their form, and no deviation is left open to the agent.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.domains import Box, Choices, Projected
from contract_lab.core.game import Game, plays_the_worst
from contract_lab.core.problem import Constraint, Function, Problem, WholeModelFunction, call
from contract_lab.core.settings import Integration
from contract_lab.core.solution import History, LocalOptimum, Solution
from contract_lab.forms.separability import is_affine
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import as_vector
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.preflight import build_model

IDLE_AGENT = Box([0.0], [0.0])


class Rewriting(NamedTuple):
    rewrite: Callable[[Problem], Problem]
    read_back: Callable[[Solution, Problem], Solution]  # From the rewritten problem's solution, and the stated problem.


def first_best_rewriting(batch: Batch, crn: Integration) -> Rewriting:
    """The rewriting that suits every problem of a batch."""
    if isinstance(batch.problem.action_box, Choices) or _shares_risk(batch, crn):
        return Rewriting(observed, read_observed)
    return Rewriting(dictated, read_dictated)


@torch.no_grad()
def _shares_risk(batch: Batch, crn: Integration) -> bool:
    """Whether the wage is free and the principal is not risk neutral, so that even the first best is no flat wage."""
    if not batch.problem.free_schedule or batch.problem.noise is None or batch.m != 1:
        return False
    model = build_model(batch, crn)
    return not all(_is_risk_neutral(FreeWage(model, lane)) for lane in range(len(batch)))


def _is_risk_neutral(wage: FreeWage) -> bool:
    """Whether the principal's utility at three wages lies on a line."""
    x = wage.some_law.enumerate_support()[:1] if wage.some_law.has_enumerate_support else wage.some_law.mean[None]
    steps = np.array([-1.0, 0.0, 1.0])
    wages = wage.tensor(wage.some_wage + 0.4 * min(wage.scale, wage.cap - wage.floor) * steps)
    u1 = wage.principal(wage.some_action[None], wages, torch.cat([x] * 3))[0].cpu().numpy()
    return bool(not np.isfinite(u1).all() or is_affine(u1, u1[1], (u1[2:] - u1[:1]) / 2, steps[:, None]).all())


def observed(problem: Problem) -> Problem:
    """The same problem where the principal sees the action, so that no deviation is open to the agent."""
    if plays_the_worst(problem):  # Agents who are told what to do have no equilibrium to pick.
        problem = dataclasses.replace(problem, equilibrium="best")  # type: ignore[call-arg]
    return problem._with_deviations(_no_action)


def _no_action(actions: np.ndarray) -> np.ndarray:
    return np.zeros(len(actions), bool)


def read_observed(solution: Solution, problem: Problem) -> Solution:
    """A solution of `observed(problem)`, in the terms of `problem`. Agents who are told what to do play no game."""
    certificate = dataclasses.replace(solution.certificate, worst_u1=math.nan)
    return dataclasses.replace(solution, problem=problem, certificate=certificate)


@dataclass(frozen=True)
class _Joint:
    """The contract's entries followed by the action's, in one vector."""

    contract: tuple[int, ...]  # Their shapes.
    action: tuple[int, ...]

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The action and the contract, each in its own shape."""
        size = math.prod(self.contract)
        return z[size:].reshape(self.action), z[:size].reshape(self.contract)


@dataclass(frozen=True)
class _OfJoint(WholeModelFunction):
    """A function of (a, t) or (a, t, x), as one of the joint vector in the contract's place."""

    function: Function
    joint: _Joint
    positional = 3

    def __call__(self, /, _: Tensor, z: Tensor, *outcome: Tensor, **params: Any) -> Any:
        return call(self.function, (*self.joint.split(z), *outcome), params)


class _AroundWeights(Box):
    """A joint box whose first entries are a network's weights."""

    holds_weights = True


def dictated(problem: Problem) -> Problem:
    """The problem in which the principal picks the action too. A free wage becomes one flat wage."""
    joint = _Joint(problem.contract_box.shape, problem.action_box.shape)

    def rewritten(function: Any) -> Any:
        return _OfJoint(function, joint) if callable(function) else function

    def settled(a: Tensor, t: Tensor, **params: Any) -> Tensor:
        return torch.cat([call(problem.settle, (a, t), params).flatten(), a.flatten()])  # type: ignore[arg-type]

    constraints: dict[str, Any] = {**problem.agent_constraints, **problem.constraints}
    reservation = problem.reservation_utility
    if isinstance(problem, Game) and reservation is not None:
        constraints["participation"], reservation = Constraint(_each_takes_part(problem)), None
    return Problem(
        rewritten(problem.principal),
        rewritten(problem.agent),
        IDLE_AGENT,
        _joint_box(problem, joint),
        noise=rewritten(problem.noise),
        params=problem.params,
        constraints={name: Constraint(rewritten(row.function), row.equality) for name, row in constraints.items()},
        reservation_utility=reservation,
        kinks=rewritten(problem.kinks),
        settle=None if problem.settle is None else rewritten(settled),
    )


def read_dictated(solution: Solution, problem: Problem) -> Solution:
    """A solution of `dictated(problem)`, in the terms of `problem`."""
    joint, size = _Joint(problem.contract_box.shape, problem.action_box.shape), problem.contract_box.size
    (a, t), path = joint.split(solution.t), solution.history
    certificate = dataclasses.replace(
        solution.certificate,
        flat_directions=[direction[:size] for direction in solution.certificate.flat_directions],
        deviation_gain=math.nan,
        first_order_approach_holds=None,
    )
    return dataclasses.replace(
        solution,
        t=t,
        a=a,
        problem=problem,
        certificate=certificate,
        history=History(path.step, path.t[:, size:], path.t[:, :size]),
        local_optima=tuple(LocalOptimum(*joint.split(x.t)[::-1], x.u1) for x in solution.local_optima),
        sensitivity=None,
    )


def _each_takes_part(game: Game) -> Function:
    def spare(*args: Tensor, **params: Any) -> Tensor:
        return game.utilities(args, params).reshape(-1) - as_vector(game.resolve("reservation_utility", params))

    return spare


def _joint_box(problem: Problem, joint: _Joint) -> Box:
    contract, action = problem.contract_box, problem.action_box
    if problem.target_action is not None:
        target = np.reshape(problem.resolve("target_action"), action.shape)
        action = Box(target, target, scale=action.scale, names=action.names)
    keys = ("lower", "upper", "scale", "centre", "search_lower", "search_upper")
    parts: dict[str, Any] = {key: np.append(getattr(contract, key), getattr(action, key)) for key in keys}
    if contract.holds_weights:  # The action's centre is then a start too, so it must lie inside its bounds.
        margin = np.minimum(action.scale, action.upper - action.lower) / 3
        parts["centre"] = np.append(contract.centre, action.centre.clip(action.lower + margin, action.upper - margin))
    names = [box.label(entry, symbol) for box, symbol in ((contract, "t"), (action, "a")) for entry in range(box.size)]
    if contract.projection is None and action.projection is None:
        return (_AroundWeights if contract.holds_weights else Box)(**parts, names=names)

    def project(z: Tensor) -> Tensor:
        pairs = zip((action, contract), joint.split(z), strict=True)
        return torch.cat([_projection(box)(x).flatten() for box, x in pairs][::-1])

    return Projected(project, (len(names),), scale=parts["scale"], centre=parts["centre"], names=names)


def _projection(box: Box) -> Callable[[Tensor], Tensor]:
    return box.projection or (lambda x: x.clamp(x.new_tensor(box.lower), x.new_tensor(box.upper)))
