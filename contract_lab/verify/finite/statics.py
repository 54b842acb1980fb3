"""Comparative statics under finitely many actions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.solution import Statics
from contract_lab.forms.finite.menu import Menu, ScheduleMenu
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.sensitivity import solve_conditions
from contract_lab.verify.statics import as_statics, bound_slopes

MAX_STATICS = 2000  # entries of a contract whose Hessian is still formed


@dataclass(frozen=True)
class Sensitivity:
    """Statics by the implicit function theorem. The action stays put, as it does for any small change."""

    menu: Menu
    action: int
    t: Tensor
    y: np.ndarray
    binding: np.ndarray  # [rows]

    @torch.enable_grad()
    def __call__(self, name: str) -> Statics:
        old, shape, size = self.menu, self.menu.params[name].shape, len(self.t)
        if size > MAX_STATICS:
            raise InputError("statics", name, f"this contract has more than {MAX_STATICS} entries; use cl.sweep.")
        theta = old.params[name].flatten().clone().requires_grad_()
        menu = old.at({**old.params, name: theta.reshape(shape)})
        rows = menu.requirements(self.action).only(self.binding)
        unknowns = torch.cat([old.inside(self.t), self.t.new_tensor(self.y[self.binding])]).requires_grad_()
        value, u1 = menu.lagrangian(rows, unknowns[:size], unknowns[size:])
        held, moves = self._bound_moves(name)
        held = torch.cat([held, held.new_zeros(len(rows.column))])
        moves = torch.cat([moves, moves.new_zeros(len(rows.column), len(theta))])
        moves = solve_conditions(slope(value, unknowns, create_graph=True), unknowns, theta, held, moves)
        t = menu.contracts(unknowns[None, :size])[0]
        if not isinstance(menu, ScheduleMenu):
            t = menu.model.settle_one(menu.actions[self.action], t.flatten(), menu.params).reshape(t.shape)
        reported = torch.cat([t.flatten(), 0 * menu.actions[self.action], u1[None]])
        return as_statics(reported, unknowns, theta, moves, t.shape, menu.choices.shape, shape)

    def _bound_moves(self, name: str) -> tuple[Tensor, Tensor]:
        problem, always = self.menu.problem, torch.ones_like(self.t, dtype=torch.bool)
        if not isinstance(self.menu, ScheduleMenu):
            return bound_slopes(problem, "contract", name, self.t, always)
        low, high = self.t <= self.menu.bounds.lower, self.t >= self.menu.bounds.upper
        floor, cap = (bound_slopes(problem, "contract", name, x[None], always[:1])[1] for x in self.t.aminmax())
        return low | high, low[:, None] * floor + high[:, None] * cap
