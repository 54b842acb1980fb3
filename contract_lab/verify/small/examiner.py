"""Measure a small problem's candidates in plain torch, and write down the evidence."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics.batched import each_row, gain_slack, take
from contract_lab.solvers.dense.challenges import best_challengers, starts_on_flats
from contract_lab.solvers.dense.expansion import Expansion, Point, Task, expand
from contract_lab.solvers.dense.route import DenseProposal
from contract_lab.solvers.dense.runs import WALLS
from contract_lab.solvers.dense.step import Step
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import TIE, Findings, Look
from contract_lab.verify.small.agent_checks import Deviations, Peak, find_deviations, measure_peak
from contract_lab.verify.small.principal_checks import (
    Multipliers,
    Optimality,
    Shape,
    gains_across_a_kink,
    in_own_units,
    is_least_infeasible,
    measure_optimality,
    measure_shape,
)
from contract_lab.verify.small.statics import Sensitivity


class Measures(NamedTuple):
    """Everything measured, by row; `each_row` turns it into plain numbers."""

    point: Point
    outputs: Tensor  # at the contract as it is reported
    finite: Tensor
    stakes: Tensor
    gain_slack: Tensor
    contract_gain: Tensor
    relaxation_gains: Tensor
    unsettled: Tensor
    none_feasible: Tensor  # the search for a feasible point is over here, and met none on its way
    optimality: Optimality
    peak: Peak
    deviations: Deviations
    shape: Shape
    multipliers: Multipliers


def examine_small(proposal: DenseProposal, look: Look) -> list[Findings]:
    assignment, runs = proposal.assignment, take(proposal.runs, look.rows)
    task = Task(Oracle(look.model), assignment.settings, assignment.incentives)
    at = expand(task, runs.point)
    step, adrift, optimality = measure_optimality(task, at, runs.multipliers)
    measures = Measures(
        point=at.point,
        outputs=_reported_outputs(task, at),
        finite=at.u1.value.isfinite() & at.u2.value.isfinite() & step.worth.isfinite(),
        stakes=step.stakes,
        gain_slack=gain_slack(at.u1.value, step.stakes),
        contract_gain=_contract_gain(proposal, look, task, at, step),
        relaxation_gains=proposal.relaxation_gains[look.rows],
        unsettled=gains_across_a_kink(task, at, step),
        none_feasible=is_least_infeasible(at, step) & ~proposal.lead[look.rows].isfinite(),
        optimality=optimality,
        peak=measure_peak(task, at),
        deviations=find_deviations(task, at, proposal.peaks[look.rows], look.search),
        shape=measure_shape(task, at, step, adrift),
        multipliers=in_own_units(task, at, step),
    )
    return [
        _findings(task, row, proposal.searched, look.search, Sensitivity(task, at, step, place))
        for place, row in enumerate(each_row(measures))
    ]


def _reported_outputs(task: Task, at: Expansion) -> Tensor:
    model, lanes, n = task.oracle.model, at.point.lanes, task.oracle.batch.n
    if model.problem.settle is None:
        return torch.stack([at.u1.value, at.u2.value], 1)
    a = at.point.z[:, :n]
    return task.oracle.values(lanes, a, model.settle(lanes, a, at.point.z[:, n:]))


def _contract_gain(proposal: DenseProposal, look: Look, task: Task, at: Expansion, step: Step) -> Tensor:
    """[rows] the most that another contract adds to u1. The solver's own word counts, since it can only condemn."""
    lead, u1 = proposal.lead[look.rows].clamp_min(0), at.u1.value
    if look.independent and proposal.assignment.model.rule.kind == "sampling":
        return lead
    lanes, z, to_beat = at.point.lanes, at.point.z, u1 + gain_slack(u1, step.stakes)
    on_flats = starts_on_flats(task, lanes, z, z[:, None], to_beat + task.settings.tolerance * step.stakes)[1]
    gain = best_challengers(task, lanes, z, to_beat, step.stakes)[1].maximum(on_flats) - u1
    return torch.where(gain > 0, torch.fmax(gain, lead), lead)


def _findings(task: Task, row: Any, searched: str, search: bool, sensitivity: Sensitivity) -> Findings:
    peak, shape, runaway = row.peak, row.shape, row.deviations.runaway
    return Findings(
        u1=row.outputs[PRINCIPAL],
        u2=row.outputs[AGENT],
        certificate=_certificate(task, row, searched, search),
        allowed=row.optimality.allowed,
        move=row.optimality.move,
        stakes=row.stakes,
        deviation_slack=row.deviations.slack,
        gain_slack=row.gain_slack,
        finite=row.finite,
        agent_unbounded=(runaway or (peak.escapes and task.incentives)) and not shape.huge,
        principal_unbounded=shape.escapes or runaway,
        indefinite=peak.indefinite,
        nearly_singular=peak.nearly_singular,
        unsettled=row.unsettled,
        none_feasible=row.none_feasible,
        sensitivity=sensitivity if task.incentives else None,
    )


def _certificate(task: Task, row: Any, searched: str, search: bool) -> Certificate:
    deviations, limits, scanned = row.deviations, row.multipliers, search and task.incentives
    others = [(gain, a) for gain, a in zip(deviations.gains, deviations.actions, strict=True) if gain > -math.inf]
    gain, action = others[0] if others else (0.0 if scanned else math.nan, None)
    tie_binds = any(limits.tight[place] and limits.presses[place] for place in range(len(row.point.rivals)))
    holds = not (tie_binds or gain > deviations.slack or row.relaxation_gains)
    flat = [direction for direction, is_flat in zip(row.shape.directions, row.shape.flat, strict=True) if is_flat]
    active, edges = _active(task, row)
    return Certificate(
        principal_stationarity=row.optimality.stationarity,
        agent_stationarity=row.peak.stationarity,
        agent_curvature=row.peak.curvature,
        cg_residual=row.peak.cg_residual,
        deviation_gain=gain,
        deviation_action=action,
        tied_actions=[a for gain, a in others if abs(gain) <= TIE * deviations.slack],
        first_order_approach_holds=holds if scanned else None,
        contract_gain=row.contract_gain,
        active=active,
        constraint_violation=row.optimality.violation,
        identified=not flat,
        flat_directions=flat,
        on_search_edge=edges,
        searched=searched,
        evidence="search" if task.settings.global_search else "local",
    )


def _active(task: Task, row: Any) -> tuple[dict[str, float], list[str]]:
    """The binding bounds and constraints with their multipliers, and the bounds that only limit the search."""
    model, n, z, limits = task.oracle.model, task.oracle.batch.n, row.point.z, row.multipliers
    problem = model.batch.problems[row.point.lanes]
    active, edges = active_bounds(problem.contract_box, "t", z[n:], limits.of_bounds[n:])
    if problem.target_action is None:
        action_active, action_edges = active_bounds(problem.action_box, "a", z[:n], limits.of_bounds[:n])
        active, edges = active | action_active, edges + action_edges
    names = [f"no deviation to a = {', '.join(f'{x:.6g}' for x in rival)}" for rival in row.point.rivals]
    names += [*model.constraint_names, *["a kink in the utilities"] * WALLS]
    for name, tight, value in zip(names, limits.tight, limits.of_rows, strict=False):
        if tight:
            active[name] = active.get(name, 0.0) + value
    return active, edges
