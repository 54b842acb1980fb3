"""Comparative statics of a free schedule, by the implicit function theorem on its few unknowns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.solution import Statics
from contract_lab.forms.schedule import Schedule
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.outcome_grids import Outcomes, action_range
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.sensitivity import solve_conditions
from contract_lab.verify.schedule.lagrangian import Lagrangian
from contract_lab.verify.statics import as_statics, bound_slopes, target_slopes


@dataclass(frozen=True)
class ScheduleStatics:
    """The schedule's derivative is taken at the fixed outcomes that the solution shows."""

    wage: FreeWage
    schedule: Schedule

    @torch.enable_grad()
    @np.errstate(all="ignore")
    def __call__(self, name: str) -> Statics:
        old = self.wage
        theta, shape = old.params[name].flatten().clone().requires_grad_(), old.params[name].shape
        wage = FreeWage(old.model, old.lane, {**old.params, name: theta.reshape(shape)})
        unknowns = old.tensor(np.concatenate(self.schedule.distinct)).requires_grad_()
        always = torch.ones(1, dtype=torch.bool, device=theta.device)
        ends = (old.tensor([end]).nan_to_num(0.0, old.some_wage, old.some_wage) for end in (old.floor, old.cap))
        rises = torch.cat([bound_slopes(old.problem, "contract", name, w, always)[1] for w in ends]) @ (
            theta - theta.detach()
        )
        lagrangian, wages = self._solved(wage, self.schedule.solved_on, unknowns, rises)
        parts = (lagrangian.parts(wages[None], create_graph=True)[0][:, 0] * lagrangian.unit).sum(1)
        conditions = slope(parts.sum() + lagrangian.constant, unknowns, create_graph=True)
        moves = solve_conditions(conditions, unknowns, theta, *self._held(name, theta))
        shown = self._solved(wage, self.schedule.shown_on, unknowns, rises)[1]
        reported = torch.cat([shown, unknowns[:1], parts[:1]])
        return as_statics(reported, unknowns, theta, moves, shown.shape, old.problem.action_box.shape, shape)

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

    def _held(self, name: str, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The unknowns that a bound or a target holds, and how they move."""
        (actions, y), (lowest, highest), problem = self.schedule.distinct, action_range(self.wage), self.wage.problem
        always, box = torch.ones(1, dtype=torch.bool, device=theta.device), problem.action_box
        places = np.where(actions <= lowest, box.lower.item(), actions)
        places = np.where(actions >= highest, box.upper.item(), places)
        parts = [bound_slopes(problem, "action", name, a[None], always) for a in theta.new_tensor(places)]
        if problem.target_action is not None:
            parts[0] = (always, target_slopes(problem, name).to(theta))
        parts.append((theta.new_tensor(y) == 0, theta.new_zeros(len(y), len(theta))))
        held, moves = (torch.cat(column) for column in zip(*parts, strict=True))
        return held, moves
