"""The agent's side of a large problem: its optimality conditions, solves with their Jacobian, and its response.

The principal's side uses nothing but `Agent` and `Response`. They are written for one agent, whose conditions are the
gradient of u2 and whose Jacobian is symmetric; `players.py` subclasses both for a game.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.large.lane import Lane
from contract_lab.model.expectations import AGENT
from contract_lab.numerics.autograd import pull_back, slope
from contract_lab.numerics.cg import Operator
from contract_lab.numerics.faces import CurvedFace, Face, Interior
from contract_lab.numerics.krylov import Krylov
from contract_lab.numerics.line_search import Climb
from contract_lab.numerics.newton_cg import newton_climb
from contract_lab.numerics.spaces import unblocked
from contract_lab.numerics.tolerances import sum_rounding
from contract_lab.numerics.vectors import Map, dot

AGENT_RESIDUAL = 1e-10  # to which an ill-conditioned system of the agent's is solved
FINEST_RESPONSE = 1e-13  # in sizes; below this a Newton step is rounding


class Thoroughness(NamedTuple):
    """How a search for deviations is to look, and what it is to count. The solver and the judge each have their own."""

    climbs: int  # From random actions, where there are too many actions for a scan.
    stream: int  # Each has its own grid and its own random actions.
    negligible: float  # The share of the scale of an agent's utility in one action that is no gain.


class Deviation(NamedTuple):
    a: Tensor  # the best other peak found
    gain: float  # -inf where there is none
    slack: float  # a gain too small to count
    runaway: bool = False
    agent: int | None = None  # who deviates, in a game


class Agent:
    def __init__(self, lane: Lane) -> None:
        self.lane, self.krylov = lane, Krylov(lane.settings.cg_steps, AGENT_RESIDUAL)

    def conditions(self, a: Tensor, x: Tensor, given: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """u2, and the marginal utility of each action, differentiable. `a` requires a gradient."""
        utility = self.lane.evaluate(a, x, given, AGENT)[0]
        return utility, slope(utility, a, create_graph=True)

    def at(self, a: Tensor, x: Tensor, pinned: Tensor | None = None) -> Response:
        """The conditions at an action that need not meet them. `pinned` actions may not move."""
        return Response(self, a, x, pinned)

    def respond(self, a: Tensor, x: Tensor, accuracy: float, pinned: Tensor | None = None) -> Climb[Response]:
        """The peak uphill of `a` under the contract `x`, to within `accuracy` sizes."""
        goal = max(accuracy, FINEST_RESPONSE)
        return newton_climb(self.lane.action, self.at(a, x, pinned), self.lane.settings.inner_steps, goal)

    def limits(self, pinned: Tensor | None) -> tuple[Tensor, ...]:
        """The lower and upper bounds, which leave a `pinned` action no room. There are none if nothing is ever held."""
        space = self.lane.action
        if pinned is None:
            return (space.bounds.lower, space.bounds.upper) if space.has_bounds else ()
        return space.bounds.lower.masked_fill(pinned, math.inf), space.bounds.upper.masked_fill(pinned, -math.inf)

    def linearise(self, a: Tensor, x: Tensor, *rest: Tensor) -> tuple[list[Tensor], list[Map]]:
        """What a `Response` holds. `rest` is the lane's `given`, followed by any limits."""
        given, limits = rest[: len(self.lane.given)], rest[len(self.lane.given) :]
        utility, marginal = self.conditions(a.requires_grad_(), x.requires_grad_(), given)
        in_contract = functools.cache(lambda: slope(utility, x, create_graph=True))
        on_face, curve = restricted(marginal, a, limits)
        maps = [
            curve,
            lambda vector: pull_back(marginal, a, vector),
            lambda vector: pull_back(marginal, x, vector),
            lambda vector: pull_back(in_contract(), a, vector),
        ]
        return [utility, marginal, *on_face], maps

    def examples(self, a: Tensor, x: Tensor) -> list[Tensor]:
        """A vector that each of those maps can take."""
        return [a, a, a, x]

    def weighted_conditions(
        self, a: Tensor, x: Tensor, given: Sequence[Tensor], weights: Tensor, tau: Tensor
    ) -> Tensor:
        """The agent's term in the principal's Lagrangian. On a curved set the condition is a fixed point."""
        marginal, projection = self.conditions(a, x, given)[1], self.lane.action.projection
        return weights @ (marginal if projection is None else projection(a + tau * marginal) / tau)


def restricted(marginal: Tensor, a: Tensor, limits: Sequence[Tensor]) -> tuple[list[Tensor], Map]:
    """The mask of free actions and the marginal utility on them, if there are limits; and minus its Jacobian there."""
    if not limits:
        return [], lambda vector: -pull_back(marginal, a, vector)
    free = unblocked(a, marginal, *limits).to(a.dtype)
    against = -free
    return [free, torch.where(free > 0, marginal, 0.0)], lambda vector: against * pull_back(marginal, a, free * vector)


class Response:
    """The agent's conditions g at the action `x`. J is their Jacobian in the action, and K in the contract."""

    def __init__(self, agent: Agent, a: Tensor, contract: Tensor, pinned: Tensor | None) -> None:
        self.agent, self.x, self.contract, self.pinned = agent, a, contract, pinned
        lane, limits = agent.lane, agent.limits(pinned)
        point = (a, contract, *lane.given, *limits)
        outputs, maps = lane.fused("agent", agent.linearise, point, lambda: agent.examples(a, contract))
        utility, self.gradient = outputs[:2]
        self.outputs, self.maps = outputs, maps
        self.value = float(utility)
        self.along: Operator = maps[1]  # J v
        self.to_action: Operator = maps[1]  # J' v
        self.to_contract: Operator = maps[2]  # K' v
        self.from_contract: Operator = maps[3]  # K v
        self.face = (
            Face(maps[0], agent.krylov, *outputs[2:4]) if limits else Interior(maps[0], agent.krylov, outputs[1])
        )
        self.free = self.face.free
        if lane.action.projection is not None and (pinned is None or not pinned.any()):
            self.face = CurvedFace(lane.action, a, self.gradient, self.along, agent.krylov)

    def moved(self, x: Tensor, accuracy: float) -> Response:
        return self.agent.at(x, self.contract, self.pinned)

    def rounding(self) -> float:
        if self.agent.lane.model.rule.score:
            return math.inf
        terms = dot(self.x.abs(), self.gradient.abs() + self.along(self.x).abs())
        return sum_rounding(len(self.x)) * (abs(self.value) + terms)

    def solve(self, push: Tensor, accuracy: float) -> Tensor:
        """-J^-1 push on the free actions: how they move when `push` is added to their marginal utilities."""
        return self.face.solve(push, accuracy).x

    def solve_transposed(self, rhs: Tensor, accuracy: float, near: Tensor | None = None) -> Tensor:
        """-J'^-1 rhs on the free actions, starting from the solution `near` of a similar system."""
        face = self.face
        if near is None or isinstance(face, CurvedFace):
            return face.solve(rhs, accuracy).x
        near, rhs = face.tangent(near), face.tangent(rhs)
        rest = rhs - face.operator(near)
        whole, left = math.sqrt(dot(rhs, rhs)), math.sqrt(dot(rest, rest))
        if not left < whole:
            return face.solve(rhs, accuracy).x
        if left * face.krylov.spread <= accuracy * whole and not face.krylov.hard:
            return near
        return face.krylov.solve(face.operator, rest, min(accuracy * whole / (left or whole), 0.5)).x.add_(near)

    def condition_weights(self, rhs: Tensor, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        """The last arguments of `Agent.weighted_conditions`, given `adjoint` = solve_transposed(rhs)."""
        if not isinstance(self.face, CurvedFace):
            return adjoint, adjoint.new_ones(1)
        tau = self.face.local.tau
        return adjoint + tau * (rhs + self.to_action(adjoint)), tau

    def slack_value(self, adjoint: Tensor) -> float:
        """What the agent's last, untaken Newton step would add to u1. It would swamp a small gain."""
        return 0.0 if isinstance(self.face, CurvedFace) else dot(adjoint, self.face.uphill)
