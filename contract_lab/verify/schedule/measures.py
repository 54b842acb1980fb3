"""What a free schedule gives each side, by the user's functions, on a grid of the judge's own."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.premises import Premise
from contract_lab.forms.schedule import FIRST_ORDER, Actions, Multipliers, Schedule
from contract_lab.model.free_wage import FreeWage, rate_of
from contract_lab.model.lockstep import together
from contract_lab.model.outcome_grids import Fineness, Outcomes, cover
from contract_lab.model.wage_tables import over_lanes
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.rival_peaks import Peaks, other_peaks
from contract_lab.verify.dual_bound import separable_gain
from contract_lab.verify.findings import Look
from contract_lab.verify.schedule.lagrangian import Lagrangian, stacked

SCHEDULE_SCAN_RATIO = 8.0  # between one trial wage's distance from the schedule's and the next
WAGE_STRETCH = 1e-6  # relative rise of the wages, which shows the value of a unit of them to each side
SHARED_OUTCOMES = 2**11  # on a larger grid the arithmetic costs more than the calls that lanes could share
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


def at_the_action(grid: Grid, action: float, y: np.ndarray) -> AtTheAction:
    return together(_at_the_actions, _kind(grid, "the action"), (grid, action, y))


def dual_gap(grid: Grid, premise: Premise, claimed: Multipliers, u1: float) -> tuple[float, Tensor]:
    """The most that any schedule for this action can add to u1, and the Lagrangian's slope in each wage."""
    wage = grid.wage
    alike = wage.floor, wage.cap, wage.scale, len(claimed.y), grid.outcomes.complete, premise.landmarks.tobytes()
    bound, slopes = together(functools.partial(_dual_bounds, premise), _kind(grid, alike), (grid, claimed))
    return bound - u1, slopes


def _kind(grid: Grid, alike: Hashable) -> Hashable:
    """Lanes are measured in one call if their grids are small and of one size."""
    return (id(grid.wage.model), len(grid.wages), alike) if len(grid.wages) <= SHARED_OUTCOMES else None


def _utilities(wage: FreeWage, a: Tensor, wages: Tensor, x: Tensor) -> Tensor:
    """[5, outcomes] the log density, and then each side's utility at the wages and at slightly higher ones."""
    both, twice = torch.cat([wages, wages + WAGE_STRETCH * wages.abs()]), torch.cat([x, x])
    return torch.cat([wage.log_density(a, x), *(f(a, both, twice).view(2, -1) for f in (wage.principal, wage.agent))])


@torch.enable_grad()
def _at_the_actions(lanes: list[tuple[Grid, float, np.ndarray]]) -> list[AtTheAction]:
    grids, actions, multipliers = zip(*lanes, strict=True)
    wage, wages = grids[0].wage, torch.stack([grid.wages for grid in grids])
    a, (x, log_weight) = wage.tensor(actions)[:, None].requires_grad_(), stacked(wage, [g.outcomes for g in grids])
    found = over_lanes([grid.wage for grid in grids], _utilities, a, wages, x)
    log_mass, utilities = found[:, :1] + log_weight[:, None], found[:, 1::2]  # [lanes, 1 and 2, outcomes]
    mass = log_mass.softmax(2)
    means = (mass * utilities).sum(2, keepdim=True).detach()
    by_outcome = mass * (utilities - means)
    rates = rate_of(by_outcome, a, create_graph=True)
    bends = slope(rates[:, 1], a)[:, 0]
    with torch.no_grad():
        pay = (mass[:, 0] * (found[:, 2] - found[:, 1]).abs()).sum(1) / WAGE_STRETCH
        sums = means[..., 0], rates.sum(2), rates.abs().sum(2), bends, pay, by_outcome[:, 1].abs().sum(1)
        rows = zip(multipliers, log_mass.exp().sum((1, 2)), *(column.tolist() for column in sums), strict=True)
    measured = []
    for y, total_mass, (u1, u2), (gain, rise), sizes, bend, cost, spread in rows:
        terms = np.array([gain, (y.sum() - y[FIRST_ORDER]) * rise, y[FIRST_ORDER] * bend])
        measured.append(
            AtTheAction(
                u1=u1,
                u2=u2,
                rise=rise,
                bend=bend,
                agent_terms=sizes[1],
                slope=float(terms.sum()),
                principal_terms=float(np.abs(terms).sum() + sizes[0]),
                pay=cost,
                utility=spread,
                total_mass=total_mass,
            )
        )
    return measured


@torch.enable_grad()
def _dual_bounds(premise: Premise, lanes: list[tuple[Grid, Multipliers]]) -> list[tuple[float, Tensor]]:
    grids, claims = zip(*lanes, strict=True)
    wage, wages = grids[0].wage, torch.stack([grid.wages for grid in grids])
    actions, y = (wage.tensor(np.stack(column)) for column in zip(*claims, strict=True))
    lagrangian = Lagrangian([g.wage for g in grids], [g.outcomes for g in grids], actions.requires_grad_(), y)

    def terms(trials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        parts, utility = lagrangian.parts(trials)
        found = torch.stack([part.detach() for part in parts]).mul_(lagrangian.unit)
        return found.sum(0), found.abs_().sum(0), utility.detach()

    bounds = Bounds(*(wage.tensor(x) for x in (wage.floor, wage.cap, wage.scale, wage.some_wage)))
    order = None
    if wage.problem.rising:
        order = torch.ones_like(wages) if grids[0].outcomes.complete else lagrangian.unit
    found = separable_gain(terms, wages, bounds, premise, SCHEDULE_SCAN_RATIO, order)
    return list(zip((found.value + found.gain + lagrangian.constant).tolist(), found.slopes, strict=True))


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
