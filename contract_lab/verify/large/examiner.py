"""Write down the evidence about a large problem's candidate."""

from __future__ import annotations

import dataclasses
import math
from typing import NoReturn

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.errors import InputError
from contract_lab.forms.large.claim import LargeProposal
from contract_lab.forms.large.lane import threads_for
from contract_lab.forms.large.players import has_players
from contract_lab.forms.large.program import PrincipalAt
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics.boxes import remoteness
from contract_lab.numerics.line_search import Stop
from contract_lab.numerics.spaces import unblocked
from contract_lab.numerics.tolerances import FAR, NO_RELIEF, REMOTE, TINY, sum_rounding
from contract_lab.numerics.vectors import dot, peak
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import TIE, Findings, Look
from contract_lab.verify.large.equilibria import other_equilibria
from contract_lab.verify.large.measures import Measures, take_measures
from contract_lab.verify.large.statics import Sensitivity
from contract_lab.verify.large.ties import value_if_allowed

LISTED = 1000  # entries of the longest vector that a certificate holds
SOLVED = 1e-7  # residual of the adjoint's system above which the hypergradient is not trusted
NOT_UNIQUE = (
    "The contract's entries are not unique: other values give the same u1 and the same action. "
    "Those two have converged; compare contracts by what they pay, not by their entries."
)
_DEVIATION_BINDS = (
    "An agent gains by a distant action, and a game this large is solved under its first-order conditions alone. "
    "Rule that action out with a constraint, such as participation for one who would quit, or use fewer agents."
)


def examine_large(proposal: LargeProposal, look: Look) -> list[Findings]:
    with threads_for(look.model):
        return [_findings(proposal, look)]


def _findings(proposal: LargeProposal, look: Look) -> Findings:
    found, settings = take_measures(proposal, look), proposal.assignment.settings
    at, shape, stationarity = found.at, found.peak.shape, found.stationarity
    values, unsolved = _reported_outputs(proposal, look, at), not found.peak.cg_residual <= SOLVED
    agent_unbounded, principal_unbounded = _escapes(found)
    sensitivity = Sensitivity(look.model, settings, at.stage.lane.index, proposal.roots, at.iterate)
    findings = Findings(
        u1=float(values[PRINCIPAL]),
        u2=float(values[AGENT]),
        certificate=_certificate(found, proposal.searched, settings.global_search),
        allowed=settings.tolerance,
        move=stationarity.distance + found.missed + found.peak.distance,
        u1_scale=found.metric.scale,
        deviation_slack=found.deviation.slack,
        gain_slack=found.gain_slack,
        finite=math.isfinite(at.merit + float(values[AGENT]) + peak(at.gradient)),
        agent_unbounded=agent_unbounded,
        principal_unbounded=principal_unbounded,
        indefinite=shape.indefinite,
        singular=not shape.definite,
        cg_failed=unsolved and not shape.definite and shape.curvature < 0 and settings.cg_steps < 4 * len(at.a),
        unsettled=unsolved or stationarity.saddle,
        none_feasible=found.missed > settings.tolerance and _is_least_infeasible(at),
        notes=(NOT_UNIQUE,) if at.stage.lane.has_rich_contract and stationarity.flat is not None else (),
        sensitivity=_refuse_statics if stationarity.in_value_only else sensitivity,
    )
    is_game = look.search and has_players(look.model)
    return _with_other_equilibria(findings, found) if is_game else findings


def _with_other_equilibria(findings: Findings, found: Measures) -> Findings:
    at, deviation, others = found.at, found.deviation, other_equilibria(found.at)
    free = at.stage.lane.target is None
    gains = [value_if_allowed(at, other.a, deviation.slack) - findings.u1 for other in others if free]
    certificate = dataclasses.replace(
        findings.certificate,
        deviation_agent=deviation.agent if deviation.gain > -math.inf else None,
        other_equilibria=[
            {"a": at.stage.lane.stated_action(other.a)[:LISTED].tolist(), "u1": other.u1} for other in others
        ],
        contract_gain=max([found.contract_gain, *gains]),
        worst_u1=min([findings.u1, *(other.u1 for other in others)]),
    )
    tempted = deviation.gain > deviation.slack
    return dataclasses.replace(
        findings,
        certificate=certificate,
        no_equilibrium=not others and at.agent_stop == Stop.BUDGET,
        cause=_DEVIATION_BINDS if tempted else findings.cause,
    )


def _is_least_infeasible(at: PrincipalAt) -> bool:
    """Farkas's lemma to first order: the rows, weighted by their multipliers, fall short by more than a step mends."""
    space, weights = at.stage.choice, at.multipliers
    slope = at.through_response(*at.pull_back(0.0, weights), at.accuracy)[0]
    free = unblocked(at.x, slope, space.bounds.lower, space.bounds.upper)
    move = space.size_at(at.x) * free * slope / (peak(slope * free) + TINY)
    return dot(slope, space.project(at.x + move) - at.x) < -NO_RELIEF * dot(weights, at.rows)


def _refuse_statics(name: str) -> NoReturn:
    raise InputError("statics", name, "the contract's entries are not unique; sweep the parameter instead.")


def _reported_outputs(proposal: LargeProposal, look: Look, at: PrincipalAt) -> Tensor:
    model, lanes, a = look.model, proposal.lanes, proposal.a
    if model.problem.settle is None and all(root is None for root in proposal.roots) and torch.equal(at.a, a[0]):
        return at.outputs.values
    return model.evaluate(lanes, a, model.settle(lanes, a, proposal.t), model.nodes())[0]


def _escapes(found: Measures) -> tuple[bool, bool]:
    """Whether the agent's utility, and the principal's, has no maximum."""
    at, space = found.at, found.at.stage.choice
    out = peak(at.x / space.bounds.scale)
    if out >= FAR**0.5:  # the response to so large a contract proves nothing about the agent
        return False, out >= FAR or found.stationarity.distance > 0.1 or _is_saturated(found)
    return found.deviation.runaway or at.agent_stop == Stop.RUNAWAY, _is_saturated(found)


def _is_saturated(found: Measures) -> bool:
    """Far out on an open side, with no slope or curvature left, u1 has only rounded to its supremum."""
    at, space = found.at, found.at.stage.choice
    flat = found.metric.scale <= sum_rounding(len(at.x)) * abs(at.merit) + 1e-140
    return flat and space.projection is None and float(remoteness(space.bounds, at.x)) > REMOTE


def _certificate(found: Measures, searched: str, search: bool) -> Certificate:
    at, deviation, flat = found.at, found.deviation, found.stationarity.flat
    action = at.stage.lane.stated_action(deviation.a)[:LISTED].tolist() if deviation.gain > -math.inf else None
    holds = not (deviation.gain > deviation.slack or any(at.deviation_weights(at.multipliers)))
    active, edges = _active(at)
    return Certificate(
        principal_stationarity=found.stationarity.distance,
        agent_stationarity=found.peak.distance,
        agent_curvature=found.peak.shape.curvature,
        cg_residual=found.peak.cg_residual,
        deviation_gain=0.0 if deviation.gain == -math.inf else deviation.gain,
        deviation_action=action,
        tied_actions=[action] if action is not None and abs(deviation.gain) <= TIE * deviation.slack else [],
        first_order_approach_holds=None if math.isnan(deviation.gain) else holds,
        contract_gain=found.contract_gain,
        active=active,
        constraint_violation=found.missed,
        identified=flat is None,
        flat_directions=[] if flat is None else [(flat / flat.norm())[-len(at.contract) :][:LISTED].tolist()],
        on_search_edge=edges,
        searched=searched,
        evidence="search" if search else "local",
    )


def _active(at: PrincipalAt) -> tuple[dict[str, float], list[str]]:
    """The binding bounds and constraints with their multipliers, and the bounds that only limit the search."""
    lane, x = at.stage.lane, at.contract
    problem, slopes = lane.model.batch.problems[lane.index], at.gradient[-lane.m :].abs()
    slopes = slopes if lane.roots.contract is None else torch.where(lane.roots.contract, slopes / (2 * x), slopes)
    active, edges = active_bounds(problem.contract_box, "t", lane.stated(x).cpu(), slopes.cpu())
    if problem.target_action is None and lane.action.has_bounds:
        power, a = lane.roots.action, lane.stated_action(at.a)
        pull = at.pull().abs() if power is None else at.pull().abs() / (power * at.a ** (power - 1))
        action_active, action_edges = active_bounds(problem.action_box, "a", a.cpu(), pull.cpu())
        active, edges = active | action_active, edges + action_edges
    names = [*lane.model.constraint_names, *(f"no deviation to rival peak {k + 1}" for k in range(len(at.deviations)))]
    named = zip(names, at.multipliers[: len(names)].tolist(), strict=True)
    return active | {name: value for name, value in named if value != 0}, edges
