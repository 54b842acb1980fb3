"""Measure a small problem's candidates in plain torch, and write down the evidence."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.forms.claims import Candidate
from contract_lab.forms.dense.claim import DenseProposal
from contract_lab.forms.dense.expansion import Expansion, Point, expand
from contract_lab.forms.dense.sides import WALLS
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics.batched import each_row, gain_slack, take
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import TIE, Findings, Look
from contract_lab.verify.small.agent_checks import Deviations, Peak, find_deviations, measure_peak, not_sought
from contract_lab.verify.small.principal_checks import (
    Multipliers,
    Optimality,
    Shape,
    as_program,
    measure_optimality,
    measure_shape,
    reported_multipliers,
)
from contract_lab.verify.small.statics import Sensitivity
from contract_lab.verify.stationarity import measure_stationarity


class Measures(NamedTuple):
    """Everything measured, by row; `each_row` turns it into plain numbers."""

    point: Point
    outputs: Tensor  # at the contract as it is reported
    finite: Tensor
    u1_scale: Tensor
    gain_slack: Tensor
    relaxation_gains: Tensor
    optimality: Optimality
    peak: Peak
    deviations: Deviations
    shape: Shape
    multipliers: Multipliers


def examine_small(proposal: DenseProposal, look: Look) -> list[Findings]:
    settings = proposal.assignment.settings
    oracle = Oracle(look.model)
    at = expand(oracle, take(proposal.point, look.rows))
    program = as_program(oracle, at)
    found = measure_stationarity(program, proposal.multipliers[look.rows], settings.tolerance)
    deviations, known = not_sought(at), proposal.peaks[look.rows]
    if look.search:
        deviations = find_deviations(oracle, settings, at.point.lanes, at.point.z, at.u2.value, known)
    measures = Measures(
        point=at.point,
        outputs=_reported_outputs(oracle, at),
        finite=at.u1.value.isfinite() & at.u2.value.isfinite() & found.step.lagrangian_scale.isfinite(),
        u1_scale=found.step.objective_scale,
        gain_slack=gain_slack(at.u1.value, found.step.objective_scale),
        relaxation_gains=proposal.relaxation_gains[look.rows],
        optimality=measure_optimality(oracle, at, program, found, settings.tolerance),
        peak=measure_peak(oracle, at),
        deviations=deviations,
        shape=measure_shape(oracle, at, program, found),
        multipliers=reported_multipliers(oracle, at, found),
    )
    findings = []
    for place, (index, row) in enumerate(zip(look.rows.tolist(), each_row(measures), strict=True)):
        claim = proposal.candidates[index]
        certificate = _certificate(oracle, row, proposal, claim, look.search)
        findings.append(_findings(oracle, row, claim, certificate, Sensitivity(oracle, at, found, place)))
    return findings


def _reported_outputs(oracle: Oracle, at: Expansion) -> Tensor:
    model, lanes, n = oracle.model, at.point.lanes, oracle.batch.n
    if model.problem.settle is None:
        return torch.stack([at.u1.value, at.u2.value], 1)
    a = at.point.z[:, :n]
    return oracle.values(lanes, a, model.settle(lanes, a, at.point.z[:, n:]))


def _contract_gain(claim: Candidate, searched: bool) -> float:
    """The most that another contract added to u1, under the solver's rule. Its word counts, since it only condemns."""
    gain = claim.best_other - claim.u1
    return gain if gain > 0 else 0.0 if searched else math.nan


def _findings(
    oracle: Oracle, row: Any, claim: Candidate, certificate: Certificate, sensitivity: Sensitivity
) -> Findings:
    peak, shape, runaway = row.peak, row.shape, row.deviations.runaway
    return Findings(
        u1=row.outputs[PRINCIPAL],
        u2=row.outputs[AGENT],
        certificate=certificate,
        allowed=row.optimality.allowed,
        move=row.optimality.move,
        u1_scale=row.u1_scale,
        deviation_slack=row.deviations.slack,
        gain_slack=row.gain_slack,
        finite=row.finite,
        agent_unbounded=(runaway or peak.escapes) and not shape.huge,
        principal_unbounded=shape.escapes or runaway,
        indefinite=peak.indefinite,
        nearly_singular=peak.nearly_singular,
        unsettled=row.optimality.gains_across_a_kink,
        none_feasible=row.optimality.least_infeasible and not math.isfinite(claim.best_other),
        sensitivity=sensitivity,
    )


def _certificate(oracle: Oracle, row: Any, proposal: DenseProposal, claim: Candidate, search: bool) -> Certificate:
    everywhere = proposal.assignment.settings.global_search
    deviations, limits = row.deviations, row.multipliers
    others = [(gain, a) for gain, a in zip(deviations.gains, deviations.actions, strict=True) if gain > -math.inf]
    gain, action = others[0] if others else (0.0 if search else math.nan, None)
    tie_binds = any(limits.tight[place] and limits.presses[place] for place in range(len(row.point.deviations)))
    holds = not (tie_binds or gain > deviations.slack or row.relaxation_gains)
    flat = [direction for direction, is_flat in zip(row.shape.directions, row.shape.flat, strict=True) if is_flat]
    active, edges = _active(oracle, row)
    return Certificate(
        principal_stationarity=row.optimality.stationarity,
        agent_stationarity=row.peak.stationarity,
        agent_curvature=row.peak.curvature,
        cg_residual=row.peak.cg_residual,
        deviation_gain=gain,
        deviation_action=action,
        tied_actions=[a for gain, a in others if abs(gain) <= TIE * deviations.slack],
        first_order_approach_holds=holds if search else None,
        contract_gain=_contract_gain(claim, everywhere),
        active=active,
        constraint_violation=row.optimality.violation,
        identified=not flat,
        flat_directions=flat,
        on_search_edge=edges,
        searched=proposal.searched,
        evidence="search" if everywhere else "local",
    )


def _active(oracle: Oracle, row: Any) -> tuple[dict[str, float], list[str]]:
    """The binding bounds and constraints with their multipliers, and the bounds that only limit the search."""
    model, n, z, limits = oracle.model, oracle.batch.n, row.multipliers.z, row.multipliers
    problem = model.batch.problems[row.point.lanes]
    active, edges = active_bounds(problem.contract_box, "t", z[n:], limits.of_bounds[n:])
    if problem.target_action is None:
        action_active, action_edges = active_bounds(problem.action_box, "a", z[:n], limits.of_bounds[:n])
        active, edges = active | action_active, edges + action_edges
    names = [f"no deviation to a = {', '.join(f'{x:.6g}' for x in deviation)}" for deviation in row.point.deviations]
    names += [*model.constraint_names, *["a kink in the utilities"] * WALLS]
    for name, tight, value in zip(names, limits.tight, limits.of_rows, strict=False):
        if tight:
            active[name] = active.get(name, 0.0) + value
    return active, edges
