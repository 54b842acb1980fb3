"""Many agents in place of one: their stacked conditions have an unsymmetric Jacobian, so the solves are by GMRES."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from contract_lab.forms.large.agent import FINEST_RESPONSE, Agent, Response, restricted
from contract_lab.model.expectations import Model
from contract_lab.model.games import GameModel
from contract_lab.model.precision import model_context
from contract_lab.numerics.autograd import pull_back, slope
from contract_lab.numerics.krylov import NIL, gmres
from contract_lab.numerics.line_search import STEP_CAP, UNSEEN_STEP, Climb, Stop, Trial, backtrack
from contract_lab.numerics.spaces import unblocked
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import Map, peak

SAFETY = 0.1  # of a residual against the accuracy asked for, as an aggregate makes one direction stiff
STEP_ACCURACY = 1e-4
PIVOTS = 25  # rounds of guessing which actions the linearised game holds on their bounds
TRUSTED = 0.75  # a step stands if the conditions miss their linear change by less than this share of it


class Players(Agent):
    """The agents of a game."""

    def each(self, own: Tensor, a: Tensor, x: Tensor, given: Sequence[Tensor]) -> Tensor:
        """[agents] each one's utility on taking its part of `own` while the others stay at `a`."""
        model = self.lane.model
        assert isinstance(model, GameModel)
        own, a = (self.lane.powered(z, given) for z in (own, a))
        with model_context(a.device):
            return model.deviated(own, a, *self.lane.unpacked(x, given), given[0])

    def conditions(self, a: Tensor, x: Tensor, given: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return self._conditions(a.clone(), a, x, given)

    def _conditions(self, own: Tensor, a: Tensor, x: Tensor, given: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        total = self.each(own, a, x, given).sum()
        return total, slope(total, own, create_graph=True)

    def linearise(self, a: Tensor, x: Tensor, *rest: Tensor) -> tuple[list[Tensor], list[Map]]:
        """The first map is each agent's own curvature, which tells whether it is at a peak."""
        given, limits = rest[: len(self.lane.given)], rest[len(self.lane.given) :]
        own, weights = a.requires_grad_().clone(), torch.zeros_like(a)
        total, marginal = self._conditions(own, a, x.requires_grad_(), given)
        on_face, curve = restricted(marginal, own, limits)
        weighted = weights.requires_grad_() @ marginal
        in_a, in_x = (functools.cache(functools.partial(slope, weighted, z, create_graph=True)) for z in (a, x))
        maps = [
            curve,
            lambda vector: pull_back(marginal, a, vector),
            lambda vector: pull_back(marginal, x, vector),
            lambda vector: pull_back(in_x(), weights, vector),
            lambda vector: pull_back(in_a(), weights, vector),
        ]
        bend = pull_back(marginal, own, torch.ones_like(a)).abs()
        return [total, marginal, *on_face, bend], maps

    def examples(self, a: Tensor, x: Tensor) -> list[Tensor]:
        return [*super().examples(a, x), a]

    def at(self, a: Tensor, x: Tensor, pinned: Tensor | None = None) -> Profile:
        return Profile(self, a, x, pinned)

    def respond(self, a: Tensor, x: Tensor, accuracy: float, pinned: Tensor | None = None) -> Climb[Response]:
        """The equilibrium that Newton's method leads to from `a`, by Josephy's method: solve the linearised game."""
        at, space, goal = self.at(a, x, pinned), self.lane.action, max(accuracy, FINEST_RESPONSE)
        for step in range(self.lane.settings.inner_steps):
            move = at.linear_equilibrium() if math.isfinite(at.value + peak(at.gradient)) else at.x * math.nan
            length = peak(move / space.size_at(at.x))
            if not length > goal / 10:
                return Climb(at, Stop.STATIONARY if length >= 0 else Stop.NON_FINITE, step)
            if (reached := at.advanced(move, length)) is None:
                return Climb(at, Stop.BUDGET, step)
            at, left = reached
            if left <= goal or space.is_far(at.x):
                return Climb(at, Stop.STATIONARY if left <= goal else Stop.RUNAWAY, step + 1)
        return Climb(at, Stop.BUDGET, self.lane.settings.inner_steps)


class Profile(Response):
    """Every agent's conditions at one profile of actions."""

    agent: Players

    def __init__(self, agent: Players, a: Tensor, contract: Tensor, pinned: Tensor | None) -> None:
        super().__init__(agent, a, contract, pinned)
        self.along, bend = self.maps[-1], self.outputs[-1]
        top = peak(bend)
        self.scaling = 1 / torch.where(bend > NIL * top, bend, top if top > TINY else 1.0)

    def solve(self, push: Tensor, accuracy: float) -> Tensor:
        return self._gmres(self.along, self.free, push, accuracy)

    def solve_transposed(self, rhs: Tensor, accuracy: float, near: Tensor | None = None) -> Tensor:
        return self._gmres(self.to_action, self.free, rhs, accuracy, near)

    def _gmres(self, product: Map, free: Tensor, rhs: Tensor, accuracy: float, near: Tensor | None = None) -> Tensor:
        """x with -product(x) = rhs on the `free` actions. Rows are divided by their agent's own curvature."""
        rows, steps = free * self.scaling, self.agent.lane.settings.cg_steps
        against, start = -rows, None if near is None else near * free
        return gmres(lambda vector: against * product(vector), rows * rhs, steps, SAFETY * accuracy, start)

    def linear_equilibrium(self) -> Tensor:
        """The move to the equilibrium of the game linearised here, by a primal-dual active set."""
        space, free, move = self.agent.lane.action, self.free > 0, torch.zeros_like(self.x)
        if not space.has_bounds:
            return self.solve(self.gradient, STEP_ACCURACY)
        least, most = space.bounds.lower - self.x, space.bounds.upper - self.x
        guesses: list[tuple[Tensor, Tensor]] = []
        while len(guesses) < PIVOTS and not any(torch.equal(free, x) and torch.equal(move, y) for x, y in guesses):
            guesses.append((free, move))
            fixed = move * ~free
            move = fixed + self._gmres(self.along, free.to(move), self.gradient + self.along(fixed), STEP_ACCURACY)
            inside, move = (move >= least) & (move <= most), move.clamp(least, most)
            if inside.all():  # and only then free others, or an aggregate's overshoot would make the two take turns
                wanted = unblocked(move, self.gradient + self.along(move), least, most)
                inside = free | (wanted if self.pinned is None else wanted & ~self.pinned)
                if torch.equal(inside, free):
                    return move
                free = inside
            else:
                free = free & inside
        # The guesses go round, as where strong complements leave no equilibrium nearby. Best responses lead away.
        return (self.face.uphill * self.scaling).clamp(least, most) if not move.any() else move

    def advanced(self, move: Tensor, length: float) -> tuple[Profile, float] | None:
        """The furthest point along `move` at which the linearisation still holds, and the distance then left."""
        bounds, change = self.agent.lane.action.bounds, self.along(move)
        expected = float((change * self.scaling).norm()) + TINY

        def attempt(share: float) -> Trial[tuple[Profile, float]]:
            a = self.x + share * move
            if share == 1:  # exactly on a bound, which the sum may miss by rounding
                a = torch.where(move <= bounds.lower - self.x, bounds.lower, a)
                a = torch.where(move >= bounds.upper - self.x, bounds.upper, a)
            there = self.agent.at(a, self.contract, self.pinned)
            missed = float(((there.gradient - self.gradient - share * change) * self.scaling).norm()) / expected
            left = length * min(1.0, 1 - share + 10 * missed + STEP_ACCURACY)
            return Trial((there, left), missed <= TRUSTED * share or (length < UNSEEN_STEP and math.isfinite(missed)))

        return backtrack(attempt, min(1.0, STEP_CAP / length))


def has_players(model: Model) -> bool:
    return isinstance(model, GameModel) and model.problem.players > 1
