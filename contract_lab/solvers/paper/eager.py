"""Algorithms 1 to 5 in plain PyTorch, for any model, size and device. The compiled loop is tested against this."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from contract_lab.core.settings import Paper
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.boxes import free_entries
from contract_lab.numerics.cg import conjugate_gradient
from contract_lab.numerics.faces import ProjectedFace
from contract_lab.solvers.paper.implicit import AgentAt, Region
from contract_lab.solvers.paper.payloads import Payloads

Draw = Callable[[int], Tensor]  # a call's number within the step -> its nodes


class EagerLoop:
    def __init__(self, model: Model, settings: Paper) -> None:
        self.model, self.settings, self.payloads = model, settings, Payloads(model, settings)
        self.lanes = model.batch.lanes
        self.action = Region.of(model.problem.action_box, model.batch.action)
        self.contract = Region.of(model.problem.contract_box, model.batch.contract)

    def advance(self, a: Tensor, t: Tensor, begin: int, end: int) -> tuple[Tensor, Tensor]:
        """Algorithm 1, for the outer steps begin..end."""
        table, refresh = self.payloads.between(begin, end), self.payloads.refresh
        for step in range(begin, end):
            draw = functools.partial(_slot, table[:, step // refresh - begin // refresh])
            a = self.inner_ascent(a, t, draw)
            t = self.update_contract(t, self.hypergradient(a, t, draw))
        return a, t

    def _gradients(self, a: Tensor, t: Tensor, nodes: Tensor, utility: int) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            z = torch.cat([a, t], 1).requires_grad_()
            gradient = slope(self.model.evaluate(self.lanes, z[:, : a.shape[1]], z[:, a.shape[1] :], nodes, utility), z)
        return gradient[:, : a.shape[1]], gradient[:, a.shape[1] :]

    def inner_ascent(self, a: Tensor, t: Tensor, draw: Draw) -> Tensor:
        """Algorithm 2."""
        live = torch.ones_like(a[:, :1], dtype=torch.bool)
        for call in range(self.settings.inner_steps):
            gradient = self._gradients(a, t, draw(call), AGENT)[0]
            live = live & ~(gradient.norm(dim=1, keepdim=True) <= self.settings.inner_tolerance)
            if not live.any():
                break
            a = torch.where(live, self.action.project(a + self.settings.inner_step_size * gradient), a)
        return a

    def hypergradient(self, a: Tensor, t: Tensor, draw: Draw) -> Tensor:
        """Algorithm 3, on the actions that no bound holds."""
        settings, first = self.settings, self.settings.inner_steps
        in_a, in_t = self._gradients(a, t, draw(first), PRINCIPAL)
        agent = AgentAt(self.model, self.lanes, a, t, draw(first + 1))
        calls, face = iter(range(first + 2, first + 2 + settings.cg_steps)), None
        free = free_entries(self.action.bounds, a, agent.gradient)  # short of a bound it is free, however hard pulled
        if self.action.custom is not None:
            face = ProjectedFace(self.action.custom, a, agent.gradient, agent.curve, self.action.bounds.size_at(a))
        tangent = free.mul if face is None else face.tangent

        def curve(direction: Tensor) -> Tensor:
            at = AgentAt(self.model, self.lanes, a, t, draw(next(calls))) if self.payloads.slots > 1 else agent
            return at.curve(direction) - settings.damping * direction

        def operator(direction: Tensor) -> Tensor:
            return -tangent(curve(direction)) if face is None else face.operator(direction, curve)

        solved = conjugate_gradient(
            operator, -tangent(in_a), settings.cg_steps, absolute=settings.cg_tolerance, stop_if_indefinite=False
        )
        return in_t - agent.to_contract(tangent(solved.x))

    def update_contract(self, t: Tensor, hypergradient: Tensor) -> Tensor:
        """Algorithm 4. For a box, clamping the active set is the projection."""
        if self.settings.clip is not None:
            norm = hypergradient.norm(dim=1, keepdim=True)
            hypergradient = hypergradient * torch.where(norm > self.settings.clip, self.settings.clip / norm, 1.0)
        return self.contract.project(t + self.settings.outer_step_size * hypergradient)


def _slot(payloads: Tensor, call: int) -> Tensor:
    return payloads[:, call % payloads.shape[1]]
