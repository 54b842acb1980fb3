"""The conditions for comparative statics of a free schedule, whose unknowns are a few actions and multipliers."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.solution import Statics
from contract_lab.forms.schedule import Schedule
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.outcome_grids import Outcomes, action_range
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.jumps import find_jumps
from contract_lab.verify.schedule.lagrangian import Lagrangian
from contract_lab.verify.statics import (
    BREAK_DRIFT,
    Conditions,
    Held,
    dense_statics,
    held_by_bounds,
    held_by_target,
    parameter_differences,
)


@dataclass(frozen=True)
class ScheduleStatics:
    """The schedule's derivative is taken at the fixed outcomes that the solution shows."""

    wage: FreeWage
    schedule: Schedule

    @np.errstate(all="ignore")
    def __call__(self, name: str) -> Statics:
        return dense_statics(self.wage.params[name], functools.partial(self._conditions, name))

    def _conditions(self, name: str, value: Tensor) -> Conditions:
        old = self.wage
        wage = FreeWage(old.model, old.lane, {**old.params, name: value})
        unknowns = old.tensor(np.concatenate(self.schedule.distinct)).requires_grad_()
        levels, moves = self._held_wages(name)
        held = levels, moves @ (value - value.detach()).flatten()  # They are 0, and carry the levels' slopes.
        lagrangian, wages = self._solved(wage, self.schedule.solved_on, unknowns, held)
        parts = (_parts(lagrangian, wages) * lagrangian.unit).sum(1)
        shown = self._solved(wage, self.schedule.shown_on, unknowns, held)[1]
        reported = shown, unknowns[0].reshape(old.problem.action_box.shape), parts[0]
        return Conditions(unknowns, parts.sum() + lagrangian.constant[0], self._held(name, value), reported)

    def _held_wages(self, name: str) -> tuple[Tensor, Tensor]:
        """The wages at which the schedule is held, on its floor, a kink or its cap, and how those move."""
        wage, outcomes = self.wage, self.schedule.solved_on
        levels = wage.tensor(self.schedule.wages_at(outcomes).held_at)
        ends = (wage.tensor([end]).nan_to_num(0.0, wage.some_wage, wage.some_wage) for end in (wage.floor, wage.cap))
        floor, cap = (held_by_bounds(wage.problem, "contract", name, end).moves for end in ends)
        kinks = levels[1:-1].cpu().numpy()
        if not len(kinks):
            return levels, torch.cat([floor, cap])

        def places(params: dict[str, Any]) -> np.ndarray:
            moved = FreeWage(wage.model, wage.lane, {**wage.params, name: wage.tensor(params[name])})

            def marginal(wages: np.ndarray) -> np.ndarray:
                w, x = wage.tensor(wages.ravel()).requires_grad_(), outcomes.x[[len(outcomes.x) // 2] * wages.size]
                return slope(moved.agent(wage.some_action[None], w, x), w).view(*wages.shape, 1).cpu().numpy()

            reach = BREAK_DRIFT * np.maximum(np.abs(kinks), wage.scale)
            return find_jumps(marginal, (kinks - reach).clip(wage.floor), kinks + reach).place

        return levels, torch.cat([floor, parameter_differences(wage.problem, name, places).to(floor), cap])

    def _solved(
        self, wage: FreeWage, outcomes: Outcomes, unknowns: Tensor, held: tuple[Tensor, Tensor]
    ) -> tuple[Lagrangian, Tensor]:
        """The Lagrangian is stationary in each wage, so one Newton step carries the wages' derivatives."""
        pay, count = self.schedule.wages_at(outcomes), len(unknowns) // 2
        lagrangian = Lagrangian([wage], [outcomes], unknowns[None, :count], unknowns[None, count:])
        levels, rises = held
        free = torch.as_tensor(pay.free, device=rises.device)
        start = wage.tensor(np.where(pay.free, pay.wage, wage.some_wage)).requires_grad_()
        rise = slope(_parts(lagrangian, start), start, create_graph=True)
        bend = slope(rise, start, retain_graph=True)
        if pay.pools is not None:
            pool = torch.as_tensor(np.searchsorted(pay.pools, np.arange(len(start)), "right") - 1, device=rises.device)
            rise, bend = (
                torch.zeros_like(x).index_add(0, pool, x * lagrangian.unit[0].clamp_min(1e-200))[pool]
                for x in (rise, bend)
            )
        step = -(rise - rise.detach()) / torch.where(bend < 0, bend, -torch.inf)
        # A root has no slope on its floor, so the wage there is taken a hair above.
        solved = wage.tensor(np.maximum(pay.wage, pay.lowest).clip(min=wage.floor + 1e-60 * wage.scale))
        return lagrangian, solved + torch.where(free, step, rises[(solved[:, None] - levels).abs().argmin(1)])

    def _held(self, name: str, value: Tensor) -> list[Held]:
        """The actions that a bound or a target holds, and then the multipliers that stay at 0."""
        (actions, y), (lowest, highest), problem = self.schedule.distinct, action_range(self.wage), self.wage.problem
        places = np.where(actions <= lowest, problem.action_box.lower.item(), actions)
        places = np.where(actions >= highest, problem.action_box.upper.item(), places)
        held = [held_by_bounds(problem, "action", name, a[None]) for a in value.new_tensor(places)]
        if problem.target_action is not None:
            held[0] = held_by_target(problem, name, value.new_tensor(places[:1]))
        return [*held, Held(value.new_tensor(y) == 0, value.new_zeros(len(y), value.numel()))]


def _parts(lagrangian: Lagrangian, wages: Tensor) -> Tensor:
    """[parts, outcomes] of one lane at one schedule, for autograd to follow."""
    return torch.cat(lagrangian.parts(wages[None, None], create_graph=True)[0])[:, 0]
