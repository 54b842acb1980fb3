"""The optimality conditions of a free schedule in its few unknowns: the action, the rivals and the multipliers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.solution import Statics
from contract_lab.kernels.oracle import slope
from contract_lab.solvers.schedule.dual import LARGEST_LOG_RATIO
from contract_lab.solvers.schedule.economy import Economy
from contract_lab.solvers.schedule.grids import Outcomes
from contract_lab.solvers.schedule.wage_curve import WageCurve
from contract_lab.solvers.sensitivity import as_statics, bound_slopes, jacobian, solve_conditions, target_slopes


class Design(NamedTuple):
    """A schedule. Its unknowns are `actions` followed by `y`."""

    actions: Tensor  # [1 + J] the action, then the rivals
    y: Tensor  # [2 + J] of participation, the first-order condition, and the rivals
    outcomes: Outcomes


class Terms(NamedTuple):
    lagrangian: Tensor
    u1: Tensor
    wage: Tensor


def terms(
    economy: Economy, curve: WageCurve, outcomes: Outcomes, unknowns: Tensor, rise: Tensor | None = None
) -> Terms:
    """The Lagrangian, right to second order in the unknowns and the parameters. `rise` moves the floor and the cap."""
    actions, y = unknowns.split([len(unknowns) // 2, len(unknowns) // 2 + 1])
    log_mass = outcomes.log_mass(economy, actions)
    mass, score = log_mass.exp(), economy.score(actions[:1], outcomes.x, create_graph=True)[0]
    score = score - mass[0] @ score
    index = y[0] + y[1] * score + y[2:] @ (1 - (log_mass[1:] - log_mass[0]).clamp_max(LARGEST_LOG_RATIO).exp())
    # The Lagrangian is stationary in each wage, so one Newton step on Holmström's condition carries all that it needs.
    pay, level = curve(index.detach()), index.detach().clamp(*curve.ends)
    gap = index - index.detach()
    if rise is not None:
        start = pay.wage.clone().requires_grad_()
        target = economy.price() / slope(economy.above_floor(start), start, create_graph=True)
        gap = gap - (target - target.detach())
    wage = pay.wage + pay.give * level / curve.price * gap
    if rise is not None:
        wage = wage + (index.detach() <= curve.ends[0]) * rise[0] + (index.detach() >= curve.ends[1]) * rise[1]
    utility, base = economy.above_floor(wage), economy.at_floor(actions)
    u1, u2 = mass[0] @ economy.principal(actions[:1], wage, outcomes.x), mass @ utility + base
    incentive = (mass[0] * score) @ utility + slope(base[0], actions, create_graph=True)[0]
    reservation = economy.reservation()
    rows = torch.cat([(u2[0] - (0 if reservation is None else reservation))[None], incentive[None], u2[0] - u2[1:]])
    return Terms(u1 + y @ rows, u1, wage)


@torch.enable_grad()
def expand(economy: Economy, curve: WageCurve, design: Design, hessian: bool = True) -> tuple[Tensor, Tensor | None]:
    """The Lagrangian's gradient and Hessian in the unknowns."""
    unknowns = torch.cat([design.actions, design.y]).requires_grad_()
    gradient = slope(terms(economy, curve, design.outcomes, unknowns).lagrangian, unknowns, create_graph=hessian)
    return gradient.detach(), jacobian(gradient, unknowns) if hessian else None


@dataclass(frozen=True)
class Sensitivity:
    """Statics of a solved design. The schedule's derivative is taken at the fixed outcomes `shown`."""

    economy: Economy
    curve: WageCurve
    design: Design
    shown: Outcomes

    @torch.enable_grad()
    def __call__(self, name: str) -> Statics:
        old, design, problem = self.economy, self.design, self.economy.problem
        shape = old.params[name].shape
        theta = old.params[name].flatten().clone().requires_grad_()
        economy = Economy(old.model, old.lane, {**old.params, name: theta.reshape(shape)})
        always = torch.ones_like(old.some_action, dtype=torch.bool)
        limits = (old.wages.lower, old.wages.upper.nan_to_num(posinf=old.floor))
        rise = torch.cat([bound_slopes(problem, "contract", name, w, always)[1] for w in limits]) @ (
            theta - theta.detach()
        )
        parts = [bound_slopes(problem, "action", name, a[None], always) for a in design.actions]
        if problem.target_action is not None:
            parts[0] = (always, target_slopes(problem, name).to(theta))
        parts.append((design.y == 0, theta.new_zeros(len(design.y), len(theta))))
        held, moves = (torch.cat(column) for column in zip(*parts, strict=True))
        unknowns = torch.cat([design.actions, design.y]).requires_grad_()
        solved = terms(economy, self.curve, design.outcomes, unknowns, rise)
        moves = solve_conditions(slope(solved.lagrangian, unknowns, create_graph=True), unknowns, theta, held, moves)
        wage = terms(economy, self.curve, self.shown, unknowns, rise).wage
        reported = torch.cat([wage, unknowns[:1], solved.u1[None]])
        return as_statics(reported, unknowns, theta, moves, wage.shape, problem.action_box.shape, shape)
