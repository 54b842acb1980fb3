"""What a free schedule gives each side, by the user's functions, on a grid of the judge's own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.premises import Premise
from contract_lab.forms.schedule import FIRST_ORDER, Actions, Schedule
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.outcome_grids import Fineness, Outcomes, cover
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.rival_peaks import Peaks, other_peaks
from contract_lab.verify.dual_bound import separable_gain
from contract_lab.verify.findings import Look
from contract_lab.verify.schedule.lagrangian import Lagrangian

SCHEDULE_SCAN_RATIO = 8.0  # between one trial wage's distance from the schedule's and the next
WAGE_STRETCH = 1e-6  # relative rise of the wages, which shows the value of a unit of them to each side
BETWEEN = np.array([0.0, 0.45])  # where deviations are scanned between actions whose distributions overlap


class Grid(NamedTuple):
    wage: FreeWage
    outcomes: Outcomes
    wages: Tensor  # [outcomes] the schedule
    actions: Actions


class AtTheAction(NamedTuple):
    u1: float
    u2: float
    rise: float  # of u2 in the action
    bend: float
    agent_terms: float  # the sizes of the terms of `rise`, summed
    slope: float  # of the principal's value in the action, by the envelope theorem
    principal_terms: float
    pay: float  # what the wages cost the principal
    utility: float  # and their spread to the agent
    total_mass: Tensor


def own_grid(wage: FreeWage, schedule: Schedule, look: Look) -> Grid:
    """The schedule at the judge's own outcomes. The solver's kinks only say where to end panels."""
    actions, outcomes = Actions.of(wage), schedule.solved_on
    if look.independent:
        base = cover(wage, wage.tensor(actions.scan), Fineness(look.model.rule.level, independent=True))
        outcomes = schedule.fitted(base)
    return Grid(wage, outcomes, wage.tensor(schedule.wages_at(outcomes).wage), actions)


@torch.enable_grad()
def at_the_action(grid: Grid, action: float, y: np.ndarray) -> AtTheAction:
    wage, outcomes, wages, _ = grid
    a = wage.tensor([action]).requires_grad_()
    log_mass = wage.log_density(a, outcomes.x)[0] + wage.tensor(outcomes.log_weight)
    mass, x = log_mass.softmax(0), torch.cat([outcomes.x] * 2)
    both = torch.cat([wages, wages + WAGE_STRETCH * wages.abs()])
    principal, agent = (f(a, both, x).view(2, -1) for f in (wage.principal, wage.agent))
    u1, u2 = float(mass.detach() @ principal[0].detach()), float(mass.detach() @ agent[0].detach())
    by_outcome = mass * torch.stack([principal[0] - u1, agent[0] - u2])
    weights = torch.ones_like(by_outcome, requires_grad=True)
    pulled = slope(weights * by_outcome, a, create_graph=True)
    rates = slope(pulled, weights, create_graph=True)  # [2, outcomes] each term's slope in the action
    bend = float(slope(rates[1], a))
    mass, principal, agent, rates = (x.detach() for x in (mass, principal, agent, rates))
    (gain, rise), sizes = rates.sum(1).tolist(), rates.abs().sum(1).tolist()
    terms = np.array([gain, (y.sum() - y[FIRST_ORDER]) * rise, y[FIRST_ORDER] * bend])
    return AtTheAction(
        u1=u1,
        u2=u2,
        rise=rise,
        bend=bend,
        agent_terms=sizes[1],
        slope=float(terms.sum()),
        principal_terms=float(np.abs(terms).sum() + sizes[0]),
        pay=float(mass @ (principal[1] - principal[0]).abs()) / WAGE_STRETCH,
        utility=float(mass @ (agent[0] - u2).abs()),
        total_mass=log_mass.detach().exp().sum(),
    )


@torch.enable_grad()
def dual_gap(grid: Grid, premise: Premise, schedule: Schedule, y: np.ndarray, u1: float) -> tuple[float, Tensor]:
    """The most that any schedule for this action can add to u1, and the Lagrangian's slope in each wage."""
    wage, outcomes, wages, _ = grid
    lagrangian = Lagrangian(wage, outcomes, wage.tensor(schedule.multipliers.actions).requires_grad_(), wage.tensor(y))

    def terms(trials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        parts, utility = lagrangian.parts(trials[:, 0])
        parts = (parts.detach() * lagrangian.unit)[:, :, None]
        return parts.sum(0), parts.abs().sum(0), utility.detach()[:, None]

    bounds = Bounds(*(wage.tensor(x) for x in (wage.floor, wage.cap, wage.scale, wage.some_wage)))
    order = (lagrangian.unit if not outcomes.complete else torch.ones_like(wages)) if wage.problem.rising else None
    found = separable_gain(terms, wages[None], bounds, premise, SCHEDULE_SCAN_RATIO, order)
    return float(found.value + found.gain + lagrangian.constant) - u1, found.slopes[0]


def deviations(grid: Grid, a: float) -> Peaks:
    """The peaks of the agent's utility other than `a`."""
    wage, outcomes, wages, actions = grid.wage, grid.outcomes, grid.wages, grid.actions.deviations

    def utility(points: np.ndarray) -> np.ndarray:
        found = []
        for some in wage.tensor(points).split(max(1, 2**20 // len(wages))):
            mass = (wage.log_density(some, outcomes.x) + wage.tensor(outcomes.log_weight)).softmax(1)
            found.append((mass * wage.agent(some, wages, outcomes.x)).sum(1))
        return torch.cat(found).cpu().numpy()

    return other_peaks(utility, np.append(actions[:-1, None] + np.diff(actions)[:, None] * BETWEEN, actions[-1]), a)
