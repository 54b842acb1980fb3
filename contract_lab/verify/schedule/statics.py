"""The conditions for comparative statics of a free schedule, whose unknowns are a few actions and multipliers."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.solution import Statics
from contract_lab.forms.schedule import Schedule
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.outcome_grids import Outcomes, action_range
from contract_lab.numerics.autograd import slope
from contract_lab.verify.schedule.lagrangian import Lagrangian
from contract_lab.verify.statics import Conditions, Held, dense_statics, held_by_bounds, held_by_target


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
        ends = (old.tensor([end]).nan_to_num(0.0, old.some_wage, old.some_wage) for end in (old.floor, old.cap))
        moves = torch.cat([held_by_bounds(old.problem, "contract", name, end).moves for end in ends])
        rises = moves @ (value - value.detach()).flatten()  # They are 0, and carry the floor's and the cap's slopes.
        lagrangian, wages = self._solved(wage, self.schedule.solved_on, unknowns, rises)
        parts = (lagrangian.parts(wages[None], create_graph=True)[0][:, 0] * lagrangian.unit).sum(1)
        shown = self._solved(wage, self.schedule.shown_on, unknowns, rises)[1]
        reported = shown, unknowns[0].reshape(old.problem.action_box.shape), parts[0]
        return Conditions(unknowns, parts.sum() + lagrangian.constant, self._held(name, value), reported)

    def _solved(self, wage: FreeWage, outcomes: Outcomes, unknowns: Tensor, rises: Tensor) -> tuple[Lagrangian, Tensor]:
        """The Lagrangian is stationary in each wage, so one Newton step carries the wages' derivatives."""
        pay, count = self.schedule.wages_at(outcomes), len(unknowns) // 2
        lagrangian = Lagrangian(wage, outcomes, unknowns[:count], unknowns[count:])
        free, on_floor = (torch.as_tensor(x, device=rises.device) for x in (pay.free, pay.on_floor))
        start = wage.tensor(np.where(pay.free, pay.wage, wage.some_wage)).requires_grad_()
        rise = slope(lagrangian.parts(start[None], create_graph=True)[0], start, create_graph=True)
        bend = slope(rise, start, retain_graph=True)
        if pay.pools is not None:
            pool = torch.as_tensor(np.searchsorted(pay.pools, np.arange(len(start)), "right") - 1, device=rises.device)
            rise, bend = (
                torch.zeros_like(x).index_add(0, pool, x * lagrangian.unit.clamp_min(1e-200))[pool]
                for x in (rise, bend)
            )
        step = -(rise - rise.detach()) / torch.where(bend < 0, bend, -torch.inf)
        # A root has no slope on its floor, so the wage there is taken a hair above.
        solved = wage.tensor(np.maximum(pay.wage, pay.lowest).clip(min=wage.floor + 1e-60 * wage.scale))
        return lagrangian, solved + torch.where(free, step, torch.where(on_floor, rises[0], rises[1]))

    def _held(self, name: str, value: Tensor) -> list[Held]:
        """The actions that a bound or a target holds, and then the multipliers that stay at 0."""
        (actions, y), (lowest, highest), problem = self.schedule.distinct, action_range(self.wage), self.wage.problem
        places = np.where(actions <= lowest, problem.action_box.lower.item(), actions)
        places = np.where(actions >= highest, problem.action_box.upper.item(), places)
        held = [held_by_bounds(problem, "action", name, a[None]) for a in value.new_tensor(places)]
        if problem.target_action is not None:
            held[0] = held_by_target(problem, name, value.new_tensor(places[:1]))
        return [*held, Held(value.new_tensor(y) == 0, value.new_zeros(len(y), value.numel()))]
