"""Measure a contract in every scenario, or a menu for every type against every item."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.forms.claims import Kernel
from contract_lab.forms.piecewise.climbing import HOLDING
from contract_lab.forms.piecewise.responses import Effort, thorough
from contract_lab.forms.variants.claim import VariantsProposal
from contract_lab.forms.variants.plans import Plan, Posed, rows_clash
from contract_lab.forms.variants.population import U1, U2, Population, u1_slack
from contract_lab.forms.variants.temptations import temptations
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import FIRST_CONSTRAINT
from contract_lab.numerics.active_sets import OVERSTEP, Optima, finish, maximise
from contract_lab.numerics.tolerances import ROUNDING, SLACK
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.kernel_check import kernel_disagrees
from contract_lab.verify.noise_checks import MOMENT_TOLERANCE, check_noise
from contract_lab.verify.variants.bound import Bound, upper_bound
from contract_lab.verify.variants.records import active_constraints, record_of, record_of_empty_menu
from contract_lab.verify.variants.statics import Sensitivity

SEARCH_SEED = 11  # which is none of the solver's
THOROUGH_CELLS = 256  # pairs of a variant and an item, beyond which each gets a lighter search
CROSS_CHECKED = 32  # cells at which the graph and the rule of integration are checked
REAL_RIVAL = 1e-6  # distance in sizes by which a rival may miss an action that its variant has


@np.errstate(all="ignore")
def examine_variants(proposal: VariantsProposal, look: Look) -> list[Findings]:
    population = _under_rule(proposal.population, look)
    posed = Posed(population, proposal.plan)
    found = finish(posed.programs, posed.x, proposal.multipliers[None]).each()[0]
    findings = _measured(proposal, look, posed, found)
    if proposal.serves_nobody:
        findings = _of_empty_menu(proposal, findings)
    if not look.independent and population.form.model.rule.kind != "exact":  # The solver's own rule proves nothing.
        return [findings]
    return [_with_bound(findings, upper_bound(proposal, posed, found), float(found.violation))]


def _under_rule(population: Population, look: Look) -> Population:
    """The population under the rule of integration that the look asks for."""
    model = population.form.model
    if not look.independent or model.rule.kind == "exact":
        return population
    is_sampled = model.rule.kind == look.model.rule.kind == "sampling"
    return population.for_model(model.with_rule(look.model.rule if is_sampled else model.rule.independent()))


def _measured(proposal: VariantsProposal, look: Look, posed: Posed, found: Optima) -> Findings:
    """The claimed cells as they stand. `found` is where the judge's own Newton steps lead from them."""
    population, cells, settings = posed.population, proposal.cells, proposal.assignment.settings
    everyone = Plan.of(cells, proposal.plan.left_out)
    outputs = Oracle(population.form.model).values(*_in_torch(population, cells)).numpy()
    scales = population.scales(cells)
    if population.screening is None:
        u1, constraints = float(outputs[:, U1].min()), outputs[:, FIRST_CONSTRAINT:]
    else:
        means = population.screening.weights[population.members(cells)] @ outputs
        u1 = float(means[U1])
        constraints = np.where(population.on_the_mean, means[FIRST_CONSTRAINT:], outputs[:, FIRST_CONSTRAINT:])
    u1_scale, u2_slack = float(scales[U1]), float(SLACK * scales[U2] + ROUNDING * np.abs(outputs[:, U2]).max())
    move = float((np.abs(found.x - posed.x) / posed.programs.sizes.at(posed.x)).max())
    effort = _effort(population, look.search, settings.action_scan)
    members, gains = temptations(population, everyone, effort, SEARCH_SEED)
    best_other = max(proposal.candidates[0].best_other, 0.0 if population.may_exclude else -math.inf)
    certificate = Certificate(
        principal_stationarity=max(move, float(found.residual), abs(float(found.value) - u1) / u1_scale),
        agent_stationarity=move if population.can_act else 0.0,
        deviation_gain=max(0.0, float(gains.max())),
        deviation_agent=int(members[gains.max((1, 2)).argmax()]),
        contract_gain=max(_gain_across_edges(posed, found, effort, u2_slack), best_other - u1),
        active=active_constraints(posed, found),
        constraint_violation=float(
            (population.form.shortfalls(constraints) / scales[FIRST_CONSTRAINT:]).max(initial=0)
        ),
        searched=proposal.searched,
        evidence="search" if settings.global_search else "local",
    )
    fault = _cross_check(proposal, population)
    return Findings(
        u1=u1,
        u2=float(outputs[0, U2]),
        certificate=certificate,
        allowed=settings.tolerance,
        move=move,
        u1_scale=u1_scale,
        deviation_slack=u2_slack,
        gain_slack=u1_slack(u1, u1_scale),
        finite=bool(np.isfinite(outputs).all()) and fault is None,
        unsettled=not _rivals_are_real(posed, found),
        none_feasible=rows_clash(found),
        cause=fault,
        sensitivity=Sensitivity(proposal, posed, found),
        record=record_of(posed, found, cells, outputs),
    )


def _of_empty_menu(proposal: VariantsProposal, other: Findings) -> Findings:
    """Serving nobody earns 0. It stands if the best other menu is a local optimum with a loss, or cannot work."""
    population, certificate = proposal.population, other.certificate
    works = certificate.constraint_violation <= other.allowed and certificate.deviation_gain <= other.deviation_slack
    cannot_work = other.none_feasible and not works
    certificate = Certificate(
        principal_stationarity=0.0 if cannot_work else certificate.principal_stationarity,
        agent_stationarity=0.0,
        deviation_gain=0.0,
        contract_gain=max(0.0, other.u1 if works else 0.0, proposal.candidates[0].best_other),
        searched=certificate.searched,
        evidence=certificate.evidence,
    )
    return dataclasses.replace(
        other,
        u1=0.0,
        u2=float(population.reservation[0]),
        certificate=certificate,
        move=0.0,
        unsettled=other.unsettled and not cannot_work,
        notes=("Every type is left out, since no menu that serves any of them earns more than 0.",),
        record=record_of_empty_menu(population),
    )


def _with_bound(findings: Findings, bound: Bound, violation: float) -> Findings:
    """Add the bound if it settles the matter, and otherwise say why there is no proof. `violation` counts the pairs."""
    certificate = dataclasses.replace(findings.certificate, searched=bound.searched, evidence="proof")
    if bound.value == -math.inf:
        violation = max(violation, certificate.constraint_violation)
        certificate = dataclasses.replace(certificate, upper_bound=-math.inf, constraint_violation=violation)
        return dataclasses.replace(findings, certificate=certificate, none_feasible=True)
    if abs(bound.value - findings.u1) <= findings.gain_slack:
        certificate = dataclasses.replace(certificate, upper_bound=max(bound.value, findings.u1))
        return dataclasses.replace(findings, certificate=certificate)
    note = f"This answer comes from a search, and has no proof: {bound.missing or 'the multipliers leave a gap'}."
    return dataclasses.replace(findings, notes=(*findings.notes, note))


def _effort(population: Population, search: bool, scan: int) -> Effort:
    if not search:
        return Effort(0, 0, 0, 0)
    is_small = population.count ** (1 + population.has_menu) <= THOROUGH_CELLS
    return thorough(population.form, scan) if is_small else Effort(scan // 4, 3, 4, 4)


def _in_torch(population: Population, cells: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """Each cell's lane, action and contract."""
    form, batch = population.form, population.form.model.batch
    return torch.from_numpy(form.lanes(cells)), batch.tensor(form.action(cells)), batch.tensor(cells[:, : form.m])


def _cross_check(proposal: VariantsProposal, population: Population) -> str | None:
    """What is wrong with the graph or the noise in some cell, if anything is."""
    form, stride = population.form, math.ceil(len(proposal.cells) / CROSS_CHECKED)
    lanes, a, t = _in_torch(population, proposal.cells[::stride])
    as_traced = dataclasses.replace(proposal, lanes=lanes, a=a, t=t, kernel=Kernel(form.model, form.first_order))
    if any(kernel_disagrees(as_traced)):
        return "The model is not finite at the answer, or its traced operations do not give what plain torch does."
    noise = check_noise(form.model, lanes, a, t)
    if bool(noise.divergent.any() or (noise.moment_error > MOMENT_TOLERANCE).any()):
        return (
            f"In some {population.variants.noun} an expectation does not exist, or the rule of integration misses it."
        )
    return next(filter(None, noise.invalid), None)


def _rivals_are_real(posed: Posed, found: Optima) -> bool:
    """Whether each rival that binds is an action that its variant has, and is worth to him what the program says."""
    population, form = posed.population, posed.population.form
    rivals = posed.at(found.x).rivals[found.pressure[len(found.x) + posed.of_rivals] > HOLDING]
    if not population.can_act or not len(rivals):
        return True
    (box, sizes), a, outputs = form.action_box(rivals), form.action(rivals), form.outputs(rivals)
    outside_box = (np.maximum(box.lower - a, a - box.upper) / sizes.at(a)).max()
    outside_limits = form.shortfalls(outputs[:, FIRST_CONSTRAINT:][:, : len(form.limits)]).max(initial=0)
    u2_on_piece = population.cell.values(rivals)[:, 1 + U2]
    misvalued = np.abs(u2_on_piece - outputs[:, U2]).max() / population.scales(posed.cells)[U2]
    return bool(max(outside_box, outside_limits, misvalued) <= REAL_RIVAL)


def _gain_across_edges(posed: Posed, found: Optima, effort: Effort, u2_slack: float) -> float:
    """What the pieces beyond the edges that hold the answer back add to u1, unless somebody would deviate there."""
    if (across := posed.across_edges(found)) is None:
        return 0.0
    beyond = Posed(posed.population, across)
    there = maximise(beyond.programs, beyond.x).each()[0]
    if there.violation > OVERSTEP or there.value <= found.value:
        return 0.0
    is_obeyed = temptations(posed.population, beyond.at(there.x), effort, SEARCH_SEED).gains.max() <= u2_slack
    return float(there.value - found.value) if is_obeyed else 0.0
