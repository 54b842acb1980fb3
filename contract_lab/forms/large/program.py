"""The principal's objective with the agent's response substituted in, and its rows as an augmented Lagrangian.

The rows are the model's constraints, one for each other peak of the agent, and one for each pinned action. Where an
action just meets its bound the objective has a kink. Pinning holds the action there and makes the agent's pressure on
the bound a row, which is smooth. A target action is pinned throughout.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.large.agent import Agent, Response
from contract_lab.forms.large.lane import Lane, Programs
from contract_lab.forms.large.players import Players, has_players
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.batched import finite
from contract_lab.numerics.cg import Operator
from contract_lab.numerics.line_search import Stop
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.tolerances import sum_rounding
from contract_lab.numerics.vectors import dot

PEAKS_APART = 1e-4  # in sizes
BLUR = 30.0  # two climbs to one peak may end this many times their accuracy apart


@dataclass(frozen=True)
class Stage:
    """One lane's problem.

    In a `joint` stage the principal chooses the action, followed by the contract. The agent's conditions then count
    only as the rows of pinned actions.
    """

    lane: Lane
    agent: Agent
    joint: bool = False

    @classmethod
    def of(cls, lane: Lane, joint: bool = False) -> Stage:
        return cls(lane, Players(lane) if has_players(lane.model) else Agent(lane), joint)

    @functools.cached_property
    def choice(self) -> Space:
        return self.lane.action.joined(self.lane.contract) if self.joint else self.lane.contract

    @property
    def agent_chooses(self) -> bool:
        return not (self.joint or self.lane.action.is_point)

    @property
    def has_corners(self) -> bool:
        """Whether the agent's response can rest on a bound."""
        return self.agent_chooses and self.lane.target is None and self.lane.action.has_bounds

    def start(self, x: Tensor, a: Tensor) -> Iterate:
        """From the contract `x`, with `a` as the guess of the action."""
        none = x.new_zeros(len(self.lane.model.equalities))
        start = Iterate(torch.cat([a, x]) if self.joint else x, a, none, none)
        return start if self.joint or self.lane.target is None else start.aiming_at(self.lane.target, self)


@dataclass(frozen=True)
class Iterate:
    """All that carries over from one evaluation to the next."""

    x: Tensor  # the principal's choice
    a: Tensor
    multipliers: Tensor  # [rows]
    penalties: Tensor  # [rows]; with none the objective is the plain Lagrangian
    deviations: tuple[Tensor, ...] = ()
    pins: Tensor | None = None  # [n] 1 on the upper bound, -1 on the lower and 0 if free; None has no rows for them
    aimed: Tensor | None = None  # [n] actions pinned between their bounds, whose rows are equalities
    adjoint: Tensor | None = None  # [n]
    stride: float | None = None  # of the last climb, so that the next need not feel its way

    @property
    def first_pin(self) -> int:
        return len(self.multipliers) - (0 if self.pins is None else len(self.pins))

    def with_pins(self, pins: Tensor | None, a: Tensor, aimed: Tensor | None = None) -> Iterate:
        """A pin that stays keeps its multiplier."""
        first = self.first_pin

        def rows(old: Tensor) -> Tensor:
            if pins is None:
                return old[:first]
            return torch.cat([old[:first], 0 * pins if self.pins is None else old[first:] * (pins == self.pins)])

        changes = {"multipliers": rows(self.multipliers), "penalties": rows(self.penalties)}
        return dataclasses.replace(self, a=a, pins=pins, aimed=aimed, **changes)  # type: ignore[arg-type]

    def aiming_at(self, a: Tensor, stage: Stage) -> Iterate:
        """The agent must be stationary at `a`, or press against the bound that it lies on."""
        sides = stage.lane.action.sides(a)
        inside = (sides == 0) & stage.lane.action.movable
        return self.with_pins(sides + inside, a, inside)

    def with_deviation(self, deviation: Tensor) -> Iterate:
        first, old = self.first_pin, (self.multipliers, self.penalties)
        multipliers, penalties = (torch.cat([x[:first], x.new_zeros(1), x[first:]]) for x in old)
        return dataclasses.replace(
            self, deviations=(*self.deviations, deviation), multipliers=multipliers, penalties=penalties
        )


class TrackedDeviation(NamedTuple):
    """Another action, which the agent must not prefer."""

    response: Response
    tracked: bool  # it still is a peak of its own; otherwise it stays behind as a fixed deviation
    in_contract: Tensor  # the gradient of u2 there


class PrincipalAt:
    """Value and hypergradient at one choice."""

    def __init__(self, stage: Stage, start: Iterate, accuracy: float, visited: deque[Tensor] | None = None) -> None:
        """`visited` collects the bounds on which the action rests, here and at every point moved to from here."""
        self.stage, self.x, self.accuracy, self.visited = stage, start.x, accuracy, visited
        self.contract = start.x[stage.lane.n :] if stage.joint else start.x
        self.a, self.response, self.agent_stop = self._respond(start)
        self.outputs = stage.lane.outputs(self.a, self.contract)
        self.deviations = [self._track(deviation) for deviation in start.deviations]
        self.iterate = dataclasses.replace(
            start, a=self.a, deviations=tuple(other.response.x for other in self.deviations)
        )
        self.rows, self.equal = self._rows()
        self._weigh()
        if visited is not None and stage.has_corners:
            visited.append(stage.lane.action.sides(self.a))

    def _weigh(self) -> None:
        """The value and the hypergradient under the iterate's multipliers and penalties."""
        self.merit, self.multipliers = self._augmented()
        self._second_order: list[Operator] | None = None
        self.in_a, in_contract, pinned = self.pull_back(1.0, self.multipliers)
        near = self.iterate.adjoint
        self.gradient, adjoint = self.through_response(self.in_a, in_contract, pinned, self.accuracy, near)
        if self.response is not None and adjoint is not None:
            self.merit += 0.0 if self.stage.joint else self.response.slack_value(adjoint)
            self.iterate = dataclasses.replace(self.iterate, adjoint=adjoint)
        self.value = self.merit if self.agent_stop in (Stop.STATIONARY, Stop.STALLED) else math.nan

    def reweighed(self, multipliers: Tensor, penalties: Tensor) -> PrincipalAt:
        """The same point under other multipliers and penalties."""
        other = copy.copy(self)
        other.iterate = dataclasses.replace(self.iterate, multipliers=multipliers, penalties=penalties)
        other._weigh()
        return other

    def with_programs(self, programs: Programs) -> PrincipalAt:
        """The same value and hypergradient, with any further products worked out by `programs`."""
        other, agent = copy.copy(self), copy.copy(self.stage.agent)
        agent.lane = self.stage.lane.with_programs(programs)
        other.stage = Stage(agent.lane, agent, self.stage.joint)
        if self.response is not None:
            other.response = agent.at(self.a, self.contract, self.response.pinned)
        return other

    def second_order(self) -> list[Operator]:
        """The maps of `Lane.second_order` for the Lagrangian here, which are kept for the next use."""
        if self._second_order is None:
            weights = self.output_weights(1.0, self.multipliers) if self.iterate.first_pin else None
            point, adjoint = (self.a, self.contract, weights), self.iterate.adjoint
            if self.response is None or adjoint is None:
                self._second_order = self.stage.lane.second_order(*point, lambda a, *_: a.new_zeros(()), ())
            else:
                extras = self.response.condition_weights(self.in_a, adjoint)
                self._second_order = self.stage.lane.second_order(*point, self.stage.agent.weighted_conditions, extras)
        return self._second_order

    def moved(self, x: Tensor, accuracy: float) -> PrincipalAt:
        return PrincipalAt(self.stage, dataclasses.replace(self.iterate, x=x), accuracy, self.visited)

    def pin(self, sides: Tensor) -> None:
        """Pin actions that the agent already presses against their bounds. That changes neither value nor slope."""
        assert self.iterate.pins is not None
        self.iterate = dataclasses.replace(self.iterate, pins=self.iterate.pins + sides)

    def _respond(self, start: Iterate) -> tuple[Tensor, Response | None, Stop]:
        if not self.stage.agent_chooses:
            a = start.x[: self.stage.lane.n] if self.stage.joint else start.a
            return a, None if start.pins is None else self.stage.agent.at(a, self.contract), Stop.STATIONARY
        pinned = None if start.pins is None else start.pins != 0
        climb = self.stage.agent.respond(start.a, start.x, self.accuracy, pinned)
        return climb.at.x, climb.at, climb.stop

    def _track(self, deviation: Tensor) -> TrackedDeviation:
        lane, agent = self.stage.lane, self.stage.agent
        peak = agent.respond(deviation, self.contract, self.accuracy).at
        tracked = lane.action.distance(self.a, peak.x) > max(PEAKS_APART, BLUR * self.accuracy)
        kept = peak if tracked else agent.at(deviation, self.contract)
        return TrackedDeviation(kept, tracked, lane.outputs(kept.x, self.contract).in_contract(lane.weights(0.0, 1.0)))

    def _rows(self) -> tuple[Tensor, Tensor]:
        """Each must be at least 0, or 0 where it is marked equal."""
        values, pins, aimed = self.outputs.values, self.iterate.pins, self.iterate.aimed
        rows = [values[FIRST_CONSTRAINT:], *(values[AGENT, None] - other.response.value for other in self.deviations)]
        equal = values.new_tensor(self.stage.lane.model.equalities + [False] * len(self.deviations), dtype=torch.bool)
        if pins is not None and self.response is not None:
            rows.append(torch.where(pins != 0, pins * self.response.gradient, 0.0))
            equal = torch.cat([equal, torch.zeros_like(pins, dtype=torch.bool) if aimed is None else aimed])
        return torch.cat(rows), equal

    @property
    def u1(self) -> float:
        return float(self.outputs.values[PRINCIPAL])

    def _augmented(self) -> tuple[float, Tensor]:
        """The augmented Lagrangian, and the multipliers that it implies."""
        u1, old, penalties = self.u1, self.iterate.multipliers, self.iterate.penalties
        if not len(old):
            return u1, old
        new = old - penalties * self.rows
        slack = (new < 0) & ~self.equal
        counted = torch.where(slack, old / penalties, self.rows)
        return u1 + dot(counted, old - penalties * counted / 2), new.masked_fill_(slack, 0.0)

    def output_weights(self, of_u1: float, of_rows: Tensor) -> Tensor:
        count = len(self.stage.lane.model.equalities)
        return self.stage.lane.weights(of_u1, of_rows[count : self.iterate.first_pin].sum(), of_rows[:count])

    def deviation_weights(self, of_rows: Tensor) -> list[float]:
        return of_rows[len(self.stage.lane.model.equalities) : self.iterate.first_pin].tolist()

    def pull_back(self, of_u1: float, of_rows: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """A weighted sum of u1 and the rows: its slopes in a and in the contract, and its weights on conditions."""
        weights, pins = self.output_weights(of_u1, of_rows), self.iterate.pins
        in_a, in_contract = self.outputs.in_action(weights), self.outputs.in_contract(weights)
        for deviation, weight in zip(self.deviations, self.deviation_weights(of_rows), strict=True):
            in_contract = in_contract - weight * deviation.in_contract
        return in_a, in_contract, None if pins is None else pins * of_rows[self.iterate.first_pin :]

    def through_response(
        self, in_a: Tensor, in_contract: Tensor, pinned: Tensor | None, accuracy: float, near: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The total derivative, in_contract + K' (-J')^-1 in_a, and the adjoint: the weights on all conditions."""
        response = self.response
        if response is None or (self.stage.joint and pinned is None):
            return torch.cat([in_a, in_contract]) if self.stage.joint else in_contract, None
        rhs = in_a if pinned is None else in_a + response.to_action(pinned)
        if self.stage.joint and pinned is not None:
            return torch.cat([rhs, in_contract + response.to_contract(pinned)]), pinned
        adjoint = response.solve_transposed(rhs, accuracy, near)
        adjoint = adjoint if pinned is None else adjoint + pinned
        return in_contract + response.to_contract(adjoint), adjoint

    def separate_gradients(self) -> tuple[Tensor, Tensor]:
        """Of u1 [size], and of each row [rows, size]."""
        units = torch.eye(len(self.rows), dtype=self.x.dtype, device=self.x.device)
        rows = [self.through_response(*self.pull_back(0.0, unit), self.accuracy)[0] for unit in units]
        jacobian = finite(torch.stack(rows)) if rows else self.x.new_zeros(0, len(self.x))
        return self.gradient - self.multipliers @ jacobian, jacobian

    def rounding(self) -> float:
        if self.stage.lane.model.rule.score:
            return math.inf
        weights = self.output_weights(1.0, self.multipliers)
        terms = dot(weights.abs(), self.outputs.values.abs()) + dot(self.in_a.abs(), self.a.abs())
        terms += dot(self.gross_slopes(), self.x.abs())
        return (sum_rounding(len(self.x) + len(self.a)) + self.accuracy**2) * terms

    def gross_slopes(self) -> Tensor:
        """The sizes of the two parts of the hypergradient, which cancel at an optimum."""
        return self._direct_slopes.abs() + (self.gradient - self._direct_slopes).abs_()

    @functools.cached_property
    def _direct_slopes(self) -> Tensor:
        """Of u1 in the principal's choice, if the agent did not respond."""
        weights = self.stage.lane.weights(1.0)
        direct = self.outputs.in_contract(weights)
        return torch.cat([self.outputs.in_action(weights), direct]) if self.stage.joint else direct

    def pulls_inward(self, sides: Tensor, distance: float) -> Tensor:
        """Actions that the principal wants off these bounds, by more than being `distance` from a peak explains."""
        pull = self.pull()
        return sides * pull < -distance * (self.in_a.abs() + (pull - self.in_a).abs())

    def pull(self) -> Tensor:
        """[n] what u1 gains for each unit by which a held action rises, with the agent kept just willing."""
        if self.response is None or self.iterate.adjoint is None:
            return self.in_a
        return self.in_a + self.response.to_action(self.iterate.adjoint)
