"""The conditions for comparative statics under finitely many actions."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.solution import Statics
from contract_lab.forms.finite.breaks import breaks_near
from contract_lab.forms.finite.menu import Menu, ScheduleMenu
from contract_lab.verify.statics import (
    BREAK_DRIFT,
    Conditions,
    Held,
    dense_statics,
    held_by_bounds,
    parameter_differences,
)

MAX_STATICS = 2000  # entries of a contract whose Hessian is still formed


@dataclass(frozen=True)
class Sensitivity:
    """The unknowns are the contract and the multipliers. The action stays put, as it does for any small change."""

    menu: Menu
    action: int
    t: Tensor
    y: np.ndarray
    binding: np.ndarray  # [rows]
    separable: bool  # so that each kink and jump belongs to one entry

    def __call__(self, name: str) -> Statics:
        if len(self.t) > MAX_STATICS:
            raise InputError("statics", name, f"this contract has more than {MAX_STATICS} entries; use cl.sweep.")
        return dense_statics(self.menu.params[name], functools.partial(self._conditions, name))

    def _conditions(self, name: str, value: Tensor) -> Conditions:
        menu, size = self.menu.at({**self.menu.params, name: value}), len(self.t)
        rows, a = menu.requirements(self.action).only(self.binding), menu.actions[self.action]
        unknowns = torch.cat([self.menu.inside(self.t), self.t.new_tensor(self.y[self.binding])]).requires_grad_()
        lagrangian, u1 = menu.lagrangian(rows, unknowns[:size], unknowns[size:])
        t = menu.contracts(unknowns[None, :size])[0]
        if not isinstance(menu, ScheduleMenu):
            t = menu.model.settle_one(a, t.flatten(), menu.params).reshape(t.shape)
        return Conditions(
            unknowns, lagrangian, [self._with_breaks(name, self._held(name))], (t, a.reshape(menu.choices.shape), u1)
        )

    def _held(self, name: str) -> Held:
        problem = self.menu.problem
        if not isinstance(self.menu, ScheduleMenu):
            t, maxima = self.t.tensor_split([problem.contract_box.size])  # An epigraph's variables have a floor of 0.
            mask, moves = held_by_bounds(problem, "contract", name, t)
            return Held(
                torch.cat([mask, maxima <= 0]), torch.cat([moves, moves.new_zeros(len(maxima), moves.shape[1])])
            )
        # The wages of a free schedule share one floor and one cap.
        low, high = self.t <= self.menu.bounds.lower, self.t >= self.menu.bounds.upper
        floor, cap = (held_by_bounds(problem, "contract", name, x[None]).moves for x in self.t.aminmax())
        return Held(low | high, low[:, None] * floor + high[:, None] * cap)

    def _with_breaks(self, name: str, held: Held) -> Held:
        """An entry on a kink or at a jump moves with it, as one on a bound does."""
        on_break = self.separable & ~held.mask.cpu().numpy()
        if not on_break.any() or not (on_break := on_break & breaks_near(self.menu, self.t).found).any():
            return held

        def places(params: dict[str, Any]) -> np.ndarray:
            menu = self.menu.at({**self.menu.params, name: self.t.new_tensor(params[name])})
            breaks = breaks_near(menu, self.t, BREAK_DRIFT)
            return np.where(on_break, np.where(breaks.found, breaks.place, np.nan), 0.0)

        moves = parameter_differences(self.menu.problem, name, places).to(self.t)
        if moves.isnan().any():
            raise InputError("statics", name, "a wage lies on a kink or at a jump that was lost; use cl.sweep.")
        mask = torch.as_tensor(on_break, device=self.t.device)
        return Held(held.mask | mask, torch.where(mask[:, None], moves, held.moves))
