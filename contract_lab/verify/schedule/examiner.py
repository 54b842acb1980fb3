"""Examine a free schedule. The solver gives the wage at any outcome and its multipliers, and no more."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.forms.claims import Candidate
from contract_lab.forms.premises import Premise, schedule_premise
from contract_lab.forms.schedule import FIRST_DEVIATION, FIRST_ORDER, PARTICIPATION, Schedule, ScheduleProposal
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.lockstep import in_lockstep
from contract_lab.model.precision import model_context
from contract_lab.numerics.rival_peaks import spacing_at
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.grid_checks import allowed_on, mass_lost
from contract_lab.verify.schedule.measures import (
    BETWEEN,
    AtTheAction,
    Grid,
    at_the_action,
    deviations,
    dual_gap,
    own_grid,
)
from contract_lab.verify.schedule.obedience import Obedience, check_obedience
from contract_lab.verify.schedule.statics import ScheduleStatics

_NOT_CONCAVE = "Other wages may earn more than this schedule does. The method needs concave utilities, and {}."


class _Scales(NamedTuple):
    """How much each side's utility changes over a distance of 1, and the rounding in it."""

    principal: float
    principal_rounding: float
    agent: float
    agent_rounding: float
    size: float  # of the action


@np.errstate(all="ignore")
def examine_schedule(proposal: ScheduleProposal, look: Look) -> list[Findings]:
    with model_context(look.model.batch.device):  # once, and not at each call of the model
        return in_lockstep(lambda row: _examine(proposal, row, look), look.rows.tolist())


def _examine(proposal: ScheduleProposal, row: int, look: Look) -> Findings:
    schedule = proposal.schedules[row]
    grid, a = own_grid(FreeWage(look.model, int(proposal.lanes[row])), schedule, look), schedule.a
    allowed, y = allowed_on(grid.outcomes, proposal.assignment), _with_valid_signs(grid, schedule)
    here = at_the_action(grid, a, y)
    premise = schedule_premise(grid.wage, grid.wage.tensor(schedule.multipliers.actions), grid.outcomes.x)
    gap, pressures = dual_gap(grid, premise, schedule.multipliers._replace(y=y), here.u1)
    scales = _scales(grid, a, here, y)
    slack = allowed / 10 * scales.agent + scales.agent_rounding
    gain_slack = allowed / 10 * scales.principal + scales.principal_rounding
    sound = schedule.implemented and _is_as_reported(grid, schedule, proposal.candidates[row])
    certificate = Certificate(
        principal_stationarity=_principal_distance(grid, a, y, here),
        constraint_violation=_shortfall(grid, here, scales, y) if sound else math.inf,
        contract_gain=max(gap, proposal.candidates[row].best_other - here.u1, 0.0),
        identified=True,  # the cost is strictly convex in the schedule's utilities
    )
    certificate = _with_agent(certificate, grid, a, here, scales.size)
    if look.search and len(grid.actions.deviations):
        certificate = _with_deviations(certificate, grid, schedule, slack)
    certificate = _with_binding(certificate, grid, schedule, here, pressures)
    certificate = _with_search(certificate, grid, schedule, proposal.assignment.settings.global_search)
    distances = [certificate.principal_stationarity, certificate.agent_stationarity, certificate.constraint_violation]
    distances += [mass_lost(here.total_mass) * look.independent, allowed * abs(gap) / (gain_slack + TINY)]
    closed = abs(gap) <= gain_slack and look.search and sound
    if not grid.actions.has_choice and closed and premise.missing is None:
        certificate, premise = _with_proof(certificate, grid, here, here.u1 + max(gap, 0.0), slack)
    return Findings(
        u1=here.u1,
        u2=here.u2,
        certificate=certificate,
        allowed=allowed,
        move=max(x for x in [0.0, *distances] if math.isfinite(x)),
        u1_scale=scales.principal,
        deviation_slack=slack,
        gain_slack=gain_slack,
        finite=math.isfinite(here.u1 + here.u2),
        indefinite=certificate.agent_curvature * scales.size**2 > allowed**0.5 * scales.agent + scales.agent_rounding,
        unsettled=not gap >= -gain_slack,  # u1 passes its own bound, so some row is broken
        none_feasible=schedule.impossible,
        cause=_NOT_CONCAVE.format(premise.missing) if premise.missing and gap > gain_slack else None,
        notes=premise.notes,
        sensitivity=ScheduleStatics(grid.wage, schedule),
    )


def _scales(grid: Grid, a: float, here: AtTheAction, y: np.ndarray) -> _Scales:
    size = min(float(np.ptp(grid.actions.scan)), max(abs(a), grid.wage.problem.action_box.scale.item()))
    rounding = 8 * ROUNDING * abs(here.u2)
    return _Scales(
        principal=here.pay + here.principal_terms * spacing_at(grid.actions.scan, a),
        principal_rounding=ROUNDING * abs(here.u1) + rounding * (y[PARTICIPATION] + y[FIRST_DEVIATION:].sum()),
        agent=here.agent_terms * size / 2 + here.utility,
        agent_rounding=rounding,
        size=size,
    )


def _shortfall(grid: Grid, here: AtTheAction, scales: _Scales, y: np.ndarray) -> float:
    """By how much participation is missed, relative to the agent's scale and to the value of the pay in his units."""
    if grid.wage.reservation is None:
        return 0.0
    pay = here.pay / y[PARTICIPATION] if y[PARTICIPATION] > 0 else 0.0
    return max(float(grid.wage.reservation) - here.u2 - scales.agent_rounding, 0.0) / (scales.agent + pay + TINY)


def _is_as_reported(grid: Grid, schedule: Schedule, claim: Candidate) -> bool:
    """Whether what was measured is an allowed schedule for an allowed action, and is what the user will be shown."""
    wage, a = grid.wage, schedule.a
    shown = wage.tensor(schedule.wages_at(schedule.shown_on).wage)
    same = float(claim.a) == a and shown.shape == claim.t.shape and torch.allclose(shown, claim.t, 1e-9, 0, True)
    least, most = grid.actions.asked
    outside = (grid.wages < wage.floor) | (grid.wages > wage.cap)
    falls = wage.problem.rising and bool((grid.wages.diff() < 0).any())
    return same and least <= a <= most and not outside.any() and not falls


def _with_valid_signs(grid: Grid, schedule: Schedule) -> np.ndarray:
    """The claimed multipliers, each moved into the range within which weak duality gives a bound."""
    (down, up), y = grid.actions.agents_moves(schedule.a), schedule.multipliers.y.clip(0)
    least, most = -math.inf if up else 0.0, math.inf if down else 0.0
    y[FIRST_ORDER] = min(max(schedule.multipliers.y[FIRST_ORDER], least), most)
    y[PARTICIPATION] *= grid.wage.reservation is not None
    y[FIRST_DEVIATION:] *= grid.wage.problem.open_deviations(schedule.multipliers.actions[1:])
    return y


def _principal_distance(grid: Grid, a: float, y: np.ndarray, here: AtTheAction) -> float:
    """What is left of the value's slope in the action, relative to its terms."""
    gains = grid.actions.principals_moves(a, y[FIRST_ORDER]).gain(here.slope)
    return abs(here.slope) / (here.principal_terms + TINY) if gains else 0.0


def _with_agent(certificate: Certificate, grid: Grid, a: float, here: AtTheAction, size: float) -> Certificate:
    """Add the agent's local conditions. His curvature counts only if he can move, and no bound holds him firmly."""
    moves, distance = grid.actions.agents_moves(a), abs(here.rise) / (abs(here.bend) * size + here.agent_terms + TINY)
    gains = moves.gain(here.rise)
    held = not any(moves) or (not gains and distance > ROUNDING**0.5)
    return replace(
        certificate, agent_stationarity=distance if gains else 0.0, agent_curvature=math.nan if held else here.bend
    )


def _with_deviations(certificate: Certificate, grid: Grid, schedule: Schedule, slack: float) -> Certificate:
    peaks = deviations(grid, schedule.a)
    gain = float(np.nan_to_num(peaks.gains, nan=np.inf).max()) if len(peaks.gains) else 0.0
    return replace(
        certificate,
        deviation_gain=gain,
        deviation_action=peaks.places[:1].tolist() or None,
        tied_actions=peaks.places[np.abs(peaks.gains) <= 10 * slack, None].tolist(),
        first_order_approach_holds=gain <= slack
        and not (len(schedule.multipliers.actions) > 1 or schedule.relaxation_gains),
    )


def _with_binding(
    certificate: Certificate, grid: Grid, schedule: Schedule, here: AtTheAction, pressures: Tensor
) -> Certificate:
    wage, (actions, y), edges = grid.wage, schedule.distinct, list[str]()
    names = ["participation", None, *(f"no deviation to a = {deviation:.6g}" for deviation in actions[1:])]
    active = {name: value for name, value in zip(names, y.tolist(), strict=True) if name and value}
    for side, limit in ((">=", wage.floor), ("<=", wage.cap)):
        if (grid.wages == limit).any():
            active[f"wage {side} {limit:.6g}"] = abs(float(pressures[grid.wages == limit].sum()))
    if grid.actions.has_choice:
        bounds, edges = active_bounds(wage.problem.action_box, "a", [schedule.a], [abs(here.slope)])
        active |= bounds
    return replace(certificate, active=active, on_search_edge=edges)


def _with_search(certificate: Certificate, grid: Grid, schedule: Schedule, globally: bool) -> Certificate:
    count = len(BETWEEN) * (len(grid.actions.deviations) - 1) + 1
    scanned = f"{count} deviations over the whole domain, the best peaks polished"
    scanned = "no deviations" if math.isnan(certificate.deviation_gain) else scanned
    searched = f"{scanned}; the convex dual for {schedule.searched}"
    return replace(certificate, evidence="search" if globally else "local", searched=searched)


def _with_proof(
    certificate: Certificate, grid: Grid, here: AtTheAction, bound: float, slack: float
) -> tuple[Certificate, Premise]:
    """Prove a target's schedule best: the dual bounds every schedule, and this one attains that if it is obeyed."""
    found = (
        check_obedience(grid, grid.actions.asked[0], here.u2, slack)
        if not math.isnan(certificate.deviation_gain)
        else Obedience()
    )
    if found.action is not None:
        return replace(certificate, deviation_gain=found.gain, deviation_action=[found.action]), Premise()
    if found.missing is not None:
        return replace(certificate, upper_bound=bound), Premise(found.missing)
    searched = "every deviation, by interval arithmetic; every schedule for the target, by convex duality"
    return replace(certificate, evidence="proof", upper_bound=bound, searched=searched), Premise()
