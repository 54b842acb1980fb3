"""Measure a free schedule with the user's functions, on a grid of the judge's own.

The solver gives the wage at any outcome, and its multipliers. Everything else is worked out again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.kernels.oracle import slope
from contract_lab.model.batch import Bounds
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.outcome_grids import Fineness, Outcomes, action_range, cover, spaced_actions
from contract_lab.solvers.proposal import Candidate
from contract_lab.solvers.schedule.design import FIRST_ORDER, FIRST_RIVAL, PARTICIPATION, fitted_to, merged, pay_on
from contract_lab.solvers.schedule.implement import SAME_PEAK
from contract_lab.solvers.schedule.peaks import Peaks, other_peaks
from contract_lab.solvers.schedule.route import Schedule, ScheduleProposal
from contract_lab.solvers.schedule.screening import CANDIDATES
from contract_lab.solvers.tensors import ROUNDING, TINY
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.dual_bound import separable_gain
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.grid_checks import allowed_on, mass_lost
from contract_lab.verify.schedule.lagrangian import Lagrangian
from contract_lab.verify.schedule.statics import ScheduleStatics

SCAN_RATIO = 8.0  # between one trial wage's distance from the schedule's and the next
STRETCH = 1e-6  # relative rise of the wages, which shows what a unit of them is worth to each side
BETWEEN = np.array([0.0, 0.45])  # where deviations are scanned between actions whose distributions overlap


class _Grid(NamedTuple):
    wage: FreeWage
    outcomes: Outcomes
    wages: Tensor  # [outcomes] the schedule
    actions: np.ndarray  # from the lowest to the highest, with overlapping distributions


class _AtTheAction(NamedTuple):
    u1: float
    u2: float
    rise: float  # of u2 in the action
    bend: float
    agent_terms: float  # the sizes of the terms of `rise`, summed
    slope: float  # of the principal's value in the action, by the envelope theorem
    principal_terms: float
    pay: float  # what the wages are worth to the principal
    utility: float  # and their spread to the agent
    total_mass: Tensor


@np.errstate(all="ignore")
def examine_schedule(proposal: ScheduleProposal, look: Look) -> list[Findings]:
    return [_examine(proposal, row, look) for row in look.rows.tolist()]


def _examine(proposal: ScheduleProposal, row: int, look: Look) -> Findings:
    schedule, claim, assignment = proposal.schedules[row], proposal.candidates[row], proposal.assignment
    grid, a = _own_grid(FreeWage(look.model, int(proposal.lanes[row])), schedule, look), schedule.design.a
    allowed, size = allowed_on(grid.outcomes, assignment), schedule.economy.size_at(a)
    y = _with_valid_signs(grid, schedule, assignment.incentives)
    here = _at_the_action(grid, a, y)
    gap, pressures = _dual_gap(grid, schedule, y, here.u1)
    stakes = here.pay + here.principal_terms * schedule.economy.spacing_at(a)
    agent_stakes = here.agent_terms * size / 2 + 1e-3 * here.utility
    rounding = 8 * ROUNDING * abs(here.u2)
    slack, gain_slack = (
        allowed / 10 * agent_stakes + rounding,
        allowed / 10 * stakes + ROUNDING * abs(here.u1) + rounding * (y[PARTICIPATION] + y[FIRST_RIVAL:].sum()),
    )
    short = 0.0 if grid.wage.reservation is None else float(grid.wage.reservation) - here.u2 - rounding
    sound = schedule.implemented and _is_as_reported(grid, schedule, claim)
    distance = _principal_distance(grid, a, y, here, assignment.incentives)
    peaks = _deviations(grid, a) if look.search and assignment.incentives else None
    certificate = Certificate(
        principal_stationarity=distance,
        constraint_violation=max(short, 0.0) / (agent_stakes + _utility_of_pay(here, y) + TINY) if sound else math.inf,
        contract_gain=max(gap, schedule.ceiling - here.u1, 0.0),
        identified=True,  # the cost is strictly convex in the schedule's utilities
        **(_agent_measures(grid, a, here, size) if assignment.incentives else {}),
        **({} if peaks is None else _deviation_measures(peaks, schedule, slack)),
        **_binding(grid, schedule, here, pressures),
        **_evidence(grid, here.u1, gap, gain_slack, peaks is not None, assignment.settings.global_search),
    )
    lost = mass_lost(here.total_mass)
    return Findings(
        u1=here.u1,
        u2=here.u2,
        certificate=certificate,
        allowed=allowed,
        move=max(
            distance,
            lost * look.independent,
            np.nan_to_num(certificate.agent_stationarity),
            abs(gap) / (stakes + TINY) * 10 * (abs(gap) > gain_slack),
        ),
        stakes=stakes,
        deviation_slack=slack,
        gain_slack=gain_slack,
        finite=math.isfinite(here.u1 + here.u2),
        indefinite=certificate.agent_curvature * size > allowed**0.5 * here.agent_terms + rounding / size,
        unsettled=not gap >= -10 * gain_slack,
        sensitivity=ScheduleStatics(schedule),
    )


def _utility_of_pay(here: _AtTheAction, y: np.ndarray) -> float:
    """The wages' worth in the agent's units, which is what participation is measured against under a flat wage."""
    return here.pay / y[PARTICIPATION] if y[PARTICIPATION] > 0 else 0.0


def _own_grid(wage: FreeWage, schedule: Schedule, look: Look) -> _Grid:
    """The solver's kinks only say where to end panels."""
    actions, outcomes = spaced_actions(wage, *action_range(wage)), schedule.solved_on
    if look.independent:
        base = cover(wage, wage.tensor(actions), Fineness(look.model.rule.level, independent=True))
        outcomes = fitted_to(schedule.economy, schedule.design, base)
    return _Grid(wage, outcomes, wage.tensor(pay_on(schedule.economy, schedule.design, outcomes).pay.wage), actions)


def _is_as_reported(grid: _Grid, schedule: Schedule, claim: Candidate) -> bool:
    """Whether what was measured is an allowed schedule for an allowed action, and is what the user will be shown."""
    wage, a = grid.wage, schedule.design.a
    shown = wage.tensor(pay_on(schedule.economy, schedule.design, schedule.shown_on).pay.wage)
    same = float(claim.a) == a and shown.shape == claim.t.shape and torch.allclose(shown, claim.t, 1e-9, 0, True)
    target = wage.model.batch.target
    wanted = (a if target is None else float(target[wage.lane])) + np.zeros(1)
    outside = (grid.wages < wage.floor) | (grid.wages > wage.cap)
    falls = wage.problem.rising and bool((grid.wages.diff() < 0).any())
    return same and a == wanted.clip(grid.actions[0], grid.actions[-1])[0] and not outside.any() and not falls


def _with_valid_signs(grid: _Grid, schedule: Schedule, incentives: bool) -> np.ndarray:
    """Only such multipliers give a bound."""
    a, y = schedule.design.a, schedule.design.y.clip(0)
    least, most = (0.0 if a >= grid.actions[-1] else -math.inf), (0.0 if a <= grid.actions[0] else math.inf)
    y[FIRST_ORDER] = min(max(schedule.design.y[FIRST_ORDER], least), most)
    y[PARTICIPATION] *= grid.wage.reservation is not None
    y[FIRST_ORDER:] *= incentives
    return y


@torch.enable_grad()
def _at_the_action(grid: _Grid, action: float, y: np.ndarray) -> _AtTheAction:
    wage, outcomes, wages, _ = grid
    a = wage.tensor([action]).requires_grad_()
    log_mass = wage.log_density(a, outcomes.x)[0] + wage.tensor(outcomes.log_weight)
    mass, x = log_mass.softmax(0), torch.cat([outcomes.x] * 2)
    both = torch.cat([wages, wages + STRETCH * wages.abs()])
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
    return _AtTheAction(
        u1=u1,
        u2=u2,
        rise=rise,
        bend=bend,
        agent_terms=sizes[1],
        slope=float(terms.sum()),
        principal_terms=float(np.abs(terms).sum() + sizes[0]),
        pay=float(mass @ (principal[1] - principal[0]).abs()) / STRETCH,
        utility=float(mass @ (agent[0] - u2).abs()),
        total_mass=log_mass.detach().exp().sum(),
    )


@torch.enable_grad()
def _dual_gap(grid: _Grid, schedule: Schedule, y: np.ndarray, u1: float) -> tuple[float, Tensor]:
    """The most that any schedule for this action can add to u1, and the Lagrangian's slope in each wage."""
    wage, outcomes, wages, _ = grid
    lagrangian = Lagrangian(wage, outcomes, wage.tensor(schedule.design.actions).requires_grad_(), wage.tensor(y))

    def terms(trials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        parts, utility = lagrangian.parts(trials[:, 0])
        parts = (parts.detach() * lagrangian.unit)[:, :, None]
        return parts.sum(0), parts.abs().sum(0), utility.detach()[:, None]

    bounds = Bounds(*(wage.tensor(x) for x in (wage.floor, wage.cap, wage.scale, wage.some_wage)))
    order = (lagrangian.unit if not outcomes.complete else torch.ones_like(wages)) if wage.problem.rising else None
    found = separable_gain(terms, wages[None], bounds, SCAN_RATIO, order)
    return float(found.value + found.gain + lagrangian.constant) - u1, found.slopes[0]


def _principal_distance(grid: _Grid, a: float, y: np.ndarray, here: _AtTheAction, incentives: bool) -> float:
    """What is left of the value's slope in the action, relative to its terms."""
    presses = incentives and y[FIRST_ORDER] == 0  # only a jump in pay would move the agent off the bound
    held = (a <= grid.actions[0] and (here.slope <= 0 or presses)) or (
        a >= grid.actions[-1] and (here.slope >= 0 or presses)
    )
    return (
        0.0 if held or grid.wage.problem.target_action is not None else abs(here.slope) / (here.principal_terms + TINY)
    )


def _agent_measures(grid: _Grid, a: float, here: _AtTheAction, size: float) -> dict[str, float]:
    distance = abs(here.rise) / (abs(here.bend) * size + here.agent_terms + TINY)
    outwards = (a <= grid.actions[0] and here.rise <= 0) or (a >= grid.actions[-1] and here.rise >= 0)
    presses = outwards and distance > ROUNDING**0.5
    return {"agent_stationarity": 0.0 if outwards else distance, "agent_curvature": math.nan if presses else here.bend}


def _deviations(grid: _Grid, a: float) -> Peaks:
    wage, outcomes, wages, actions = grid

    def utility(points: np.ndarray) -> np.ndarray:
        found = []
        for some in wage.tensor(points).split(max(1, 2**20 // len(wages))):
            mass = (wage.log_density(some, outcomes.x) + wage.tensor(outcomes.log_weight)).softmax(1)
            found.append((mass * wage.agent(some, wages, outcomes.x)).sum(1))
        return torch.cat(found).cpu().numpy()

    return other_peaks(utility, np.append(actions[:-1, None] + np.diff(actions)[:, None] * BETWEEN, actions[-1]), a)


def _deviation_measures(peaks: Peaks, schedule: Schedule, slack: float) -> dict:
    gain = float(np.nan_to_num(peaks.gains, nan=np.inf).max()) if len(peaks.gains) else 0.0
    return {
        "deviation_gain": gain,
        "deviation_action": peaks.places[:1].tolist() or None,
        "tied_actions": peaks.places[np.abs(peaks.gains) <= 10 * slack, None].tolist(),
        "first_order_approach_holds": gain <= slack and not (len(schedule.design.rivals) or schedule.relaxation_gains),
    }


def _binding(grid: _Grid, schedule: Schedule, here: _AtTheAction, pressures: Tensor) -> dict:
    wage, design, edges = grid.wage, merged(schedule.economy, schedule.design, SAME_PEAK), list[str]()
    names = ["participation", None, *(f"no deviation to a = {rival:.6g}" for rival in design.rivals)]
    active = {name: value for name, value in zip(names, design.y.tolist(), strict=True) if name and value}
    for side, limit in ((">=", wage.floor), ("<=", wage.cap)):
        if (grid.wages == limit).any():
            active[f"wage {side} {limit:.6g}"] = abs(float(pressures[grid.wages == limit].sum()))
    if wage.problem.target_action is None:
        bounds, edges = active_bounds(wage.problem.action_box, "a", [design.a], [abs(here.slope)])
        active |= bounds
    return {"active": active, "on_search_edge": edges}


def _evidence(grid: _Grid, u1: float, gap: float, slack: float, scanned: bool, searched: bool) -> dict:
    """For a target the dual bounds every schedule, which is a proof. Other actions are only searched."""
    target = grid.wage.problem.target_action is not None
    deviations = (
        f"{len(BETWEEN) * (len(grid.actions) - 1) + 1} deviations over the whole domain, the best peaks polished"
    )
    actions = "the target" if target else f"at least {CANDIDATES} actions"
    text = f"{deviations if scanned else 'no deviations'}; every schedule for {actions}, by convex duality"
    if target and searched and abs(gap) <= slack:
        return {"evidence": "proof", "upper_bound": u1 + max(gap, 0.0), "searched": text}
    return {"evidence": "search" if searched else "local", "searched": text}
