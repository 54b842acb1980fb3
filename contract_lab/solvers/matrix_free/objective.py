"""The principal's objective with the agent's response substituted in, and constraints as an augmented Lagrangian."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from contract_lab.core.settings import Newton
from contract_lab.kernels.oracle import slope
from contract_lab.model.batch import Bounds
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL, Model
from contract_lab.solvers.implicit import AgentAt, Face, Region, pull_back
from contract_lab.solvers.matrix_free.ascent import Climb, Effort, maximise
from contract_lab.solvers.tensors import FAR, finite, largest

ADJOINT_RESIDUAL = 1e-11
PRODUCT_RESIDUAL = 1e-4  # of the solves inside a Hessian product, which only shape a step
SAME_PEAK = 1e-4


@dataclass(frozen=True)
class Stage:
    """A set of runs, and everything about them that stays fixed while they climb."""

    model: Model
    settings: Newton
    lanes: Tensor
    nodes: Tensor
    incentives: bool = True
    product_residual: float = PRODUCT_RESIDUAL
    relaxed: Tensor | None = None  # [runs, n] actions whose bounds the agent ignores; see `State`

    @functools.cached_property
    def action(self) -> Region:
        bounds = self._own(self.model.batch.action)
        if self.relaxed is not None:
            lower, upper = (
                bounds.lower.masked_fill(self.relaxed, -torch.inf),
                bounds.upper.masked_fill(self.relaxed, torch.inf),
            )
            bounds = dataclasses.replace(bounds, lower=lower, upper=upper)
        return Region.of(self.model.problem.action_box, bounds)

    @functools.cached_property
    def contract(self) -> Region:
        return Region.of(self.model.problem.contract_box, self._own(self.model.batch.contract))

    def _own(self, bounds: Bounds) -> Bounds:
        return bounds if len(self.lanes) == len(bounds.lower) == 1 else bounds[self.lanes]

    @functools.cached_property
    def choice(self) -> Region:
        """What the principal chooses from: the contract, after the action where that is dictated."""
        if self.incentives:
            return self.contract
        pairs = zip(vars(self.action.bounds).values(), vars(self.contract.bounds).values(), strict=True)
        bounds, n = Bounds(*(torch.cat(pair, 1) for pair in pairs)), self.model.batch.n
        if self.action.custom is None and self.contract.custom is None:
            return Region(bounds)
        return Region(bounds, lambda x: torch.cat([self.action.project(x[:, :n]), self.contract.project(x[:, n:])], 1))

    @property
    def agent_responds(self) -> bool:
        return self.incentives and self.model.batch.target is None

    def only(self, rows: Tensor) -> Stage:
        return dataclasses.replace(self, lanes=self.lanes[rows])

    def agent_at(self, a: Tensor, t: Tensor) -> AgentAt:
        return AgentAt(self.model, self.lanes, a, t, self.nodes)

    def climb(self, a: Tensor, t: Tensor) -> Climb[AgentAt]:
        """The agent's peak uphill of `a`."""
        goal = self.settings.tolerance / 10
        effort = Effort(self.settings.inner_steps, self.settings.cg_steps, goal, 1e-5, self.model.rule.score)
        return maximise(lambda a: self.agent_at(a, t), self.action, a, effort)


@dataclass
class State:
    """What carries over from one evaluation to the next.

    The rows are the constraints, a target's, the relaxed bounds, then the rivals'. Where an action just meets its
    bound the objective has a kink; relaxing hands that bound from the agent to the principal, which is smooth.
    """

    a: Tensor  # [runs, n]
    rivals: list[Tensor]  # each [runs, n]
    present: Tensor  # [runs, rivals]
    multipliers: Tensor | None = None  # [runs, rows]
    penalties: Tensor | None = None  # [runs, rows]
    adjoint: Tensor | None = None  # [runs, n] a warm start
    relaxed: Tensor | None = None  # [runs, n]


class PrincipalAt:
    """Value, hypergradient and Hessian products at one choice in each run."""

    finest_residual = 1e-5

    def __init__(self, stage: Stage, state: State, x: Tensor, settled: bool = False) -> None:
        """`settled` takes the action in `state` for the agent's response, with no climb."""
        self.stage, n = stage, stage.model.batch.n
        a, t = (state.a, x) if stage.incentives else (x[:, :n], x[:, n:])
        self.loose = stage if state.relaxed is None else dataclasses.replace(stage, relaxed=state.relaxed)
        climb = self.loose.climb(a, t) if stage.agent_responds and not settled else None
        self.agent = stage.agent_at(a, t) if climb is None else climb.at
        self.a, self.t = self.agent.a, self.agent.t
        self.rivals = [self._track(rival) for rival in state.rivals]
        self.present = state.present
        self._build_merit(state)
        with torch.enable_grad():
            self.in_a, self.in_t = (slope(self.merit, point, create_graph=True) for point in (self.a, self.t))
        self.value, self.gradient = self.merit.detach(), self.in_t.detach()
        self.adjoint: Tensor | None = None
        if climb is not None:
            escaped = largest(self.a.detach() / stage.action.bounds.scale) >= FAR
            self.value = self.value.masked_fill(climb.spent | escaped, torch.nan)
        if stage.agent_responds:
            self._add_response(state.adjoint)
        elif not stage.incentives:
            self.gradient = torch.cat([self.in_a.detach(), self.gradient], 1)

    def _track(self, rival: Tensor) -> tuple[AgentAt, Tensor]:
        """The rival's peak, and whether it still is one; otherwise it stays behind as a fixed deviation."""
        stage, a = self.stage, self.a.detach()
        peak = stage.climb(rival, self.t.detach()).x
        tracked = largest((peak - a) / stage.action.bounds.size_at(a)) > SAME_PEAK
        kept = torch.where(tracked[:, None], peak, rival)
        return stage.agent_at(kept, self.t), tracked

    @torch.enable_grad()
    def _build_merit(self, state: State) -> None:
        stage, model = self.stage, self.stage.model
        only = None if model.equalities else PRINCIPAL
        self.outputs = model.evaluate(stage.lanes, self.a, self.t, stage.nodes, only)
        rows = [self.outputs[:, FIRST_CONSTRAINT:]]
        equal = [self.present.new_tensor(model.equalities).expand(len(self.a), -1)]
        if stage.incentives and not stage.agent_responds:  # the target must be stationary, or pressed to its bound
            bounds = stage.action.bounds
            side = (self.a >= bounds.upper).to(self.a) - (self.a <= bounds.lower).to(self.a)
            rows.append(self.agent.incentive * torch.where(side == 0, 1.0, side))
            equal.append(side == 0)
        if state.relaxed is not None:
            for bound, sign in ((stage.action.bounds.lower, 1), (stage.action.bounds.upper, -1)):
                rows.append(sign * (self.a - finite(bound)) * (state.relaxed & bound.isfinite()))
                equal.append(torch.zeros_like(state.relaxed))
        for place, (rival, _) in enumerate(self.rivals):
            there = model.evaluate(stage.lanes, rival.a.detach(), self.t, stage.nodes, AGENT)
            rows.append((self.agent.utility[:, None] - there) * self.present[:, place, None])
            equal.append(torch.zeros_like(self.present[:, :1]))
        self.rows, self.equal = torch.cat(rows, 1), torch.cat(equal, 1)
        self.merit, self.multipliers = self.outputs[:, PRINCIPAL], torch.zeros_like(self.rows)
        if state.multipliers is not None and state.penalties is not None:
            slack = state.multipliers / state.penalties
            counted = torch.where(self.equal | (self.rows < slack), self.rows, slack)
            self.merit = self.merit + (counted * (state.multipliers - state.penalties * counted / 2)).sum(1)
            self.multipliers = (state.multipliers - state.penalties * counted).detach()

    def _add_response(self, warm: Tensor | None) -> None:
        """The implicit part of the hypergradient, H_ta (-H_aa)^-1 du1/da, on the actions that are free to move."""
        self.face = face = Face(self.loose.action, self.a.detach(), self.agent, self.stage.settings.cg_steps)
        self.adjoint = self._solve_adjoint(warm)
        if face.weak is not None and (face.weak * self.adjoint < 0).any():
            # At a kink an action counts as free only if the principal wants it to leave its bound.
            face.mask = face.mask & ~(face.weak * self.adjoint < 0)  # type: ignore[operator]
            face.recycler = None
            self.adjoint = self._solve_adjoint(None)
        self.gradient = self.gradient + self.agent.to_contract(self.adjoint)
        if face.region.custom is None:  # what the agent's last, untaken Newton step would add; it swamps a small gain
            self.value = self.value + (self.adjoint * self.agent.gradient).sum(1)

    def _solve_adjoint(self, warm: Tensor | None) -> Tensor:
        face, rhs = self.face, self.in_a.detach()
        if warm is None or face.region.custom is not None:
            return face.solve(rhs, ADJOINT_RESIDUAL).x
        warm = face.tangent(warm)
        rhs = face.tangent(rhs)
        rest = rhs - face.operator(warm)
        whole, left = rhs.norm(dim=1, keepdim=True), rest.norm(dim=1, keepdim=True)
        helps = left < whole
        goal = ADJOINT_RESIDUAL * torch.where(helps, whole / left, 1.0)
        return torch.where(helps, warm, 0.0) + face.solve(torch.where(helps, rest, rhs), goal).x

    @functools.cached_property
    @torch.enable_grad()
    def lagrangian_slopes(self) -> tuple[Tensor, Tensor]:
        """Of the merit plus the adjoint times the agent's optimality condition, in a and in t."""
        if self.adjoint is None:
            return self.in_a, self.in_t
        face, condition, weights = self.face, self.agent.incentive, self.adjoint
        if face.region.custom is not None:
            weights = weights + face.tau * (self.in_a.detach() + self.agent.curve(weights))
            condition = face.region.custom(self.a + face.tau * condition) / face.tau
        in_a, in_t = (slope(weights * condition, point, create_graph=True) for point in (self.a, self.t))
        return self.in_a + in_a, self.in_t + in_t

    def second_slopes(self, move_a: Tensor, move_t: Tensor) -> tuple[Tensor, Tensor]:
        """How the Lagrangian's slopes change along a move."""
        pairs = [(s, move) for s, move in zip(self.lagrangian_slopes, (move_a, move_t), strict=True) if s.requires_grad]
        if not pairs:
            return torch.zeros_like(move_a), torch.zeros_like(move_t)
        slopes, moves = zip(*pairs, strict=True)
        in_a, in_t = torch.autograd.grad(slopes, (self.a, self.t), moves, retain_graph=True, materialize_grads=True)
        return in_a, in_t

    def respond(self, push: Tensor) -> Tensor:
        """How the action moves when the agent's marginal utility changes by `push`."""
        return self.face.solve(push, self.stage.product_residual).x if self.adjoint is not None else 0 * push

    def curve(self, direction: Tensor) -> Tensor:
        stage, n = self.stage, self.stage.model.batch.n
        if not stage.incentives:
            return torch.cat(self.second_slopes(direction[:, :n], direction[:, n:]), 1)
        in_a, product = self.second_slopes(self.respond(self.agent.from_contract(direction)), direction)
        product = product + self.agent.to_contract(self.respond(in_a))
        for place, (rival, tracked) in enumerate(self.rivals, start=self.rows.shape[1] - len(self.rivals)):
            face = Face(stage.action, rival.a.detach(), rival, stage.settings.cg_steps)
            move = face.solve(rival.from_contract(direction) * tracked[:, None], stage.product_residual).x
            product = product - self.multipliers[:, place, None] * rival.to_contract(move)
        return product

    def wants_pressure(self) -> Tensor:
        """[runs, n] relaxed actions on a bound, where u1 would rise if the agent pressed against it."""
        bounds, a = self.stage.action.bounds, self.a.detach()
        if self.loose.relaxed is None or self.adjoint is None:
            return torch.zeros_like(a, dtype=torch.bool)
        near = 1e-7 * bounds.size_at(a)
        side = (a >= bounds.upper - near).to(a) - (a <= bounds.lower + near).to(a)
        return self.loose.relaxed & (side * self.adjoint < -1e-6 * largest(self.adjoint)[:, None])

    @torch.enable_grad()
    def row_changes(self, move_a: Tensor, move_t: Tensor) -> Tensor:
        """[runs, rows] how the rows change along a move."""
        weights = torch.zeros_like(self.rows, requires_grad=True)
        pulled = [slope(weights * self.rows, point, create_graph=True) for point in (self.a, self.t)]
        return pull_back(pulled[0], weights, move_a) + pull_back(pulled[1], weights, move_t)
