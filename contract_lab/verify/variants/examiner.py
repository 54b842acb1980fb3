"""Measure a contract in every scenario, or a menu for every type against every item."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy
import torch

from contract_lab.core.certificate import Certificate
from contract_lab.core.solution import Solution
from contract_lab.core.variant_solutions import RobustSolution, ScreeningSolution
from contract_lab.forms.claims import Kernel
from contract_lab.forms.piecewise.climbing import HOLDING
from contract_lab.forms.piecewise.responses import Effort, thorough
from contract_lab.forms.variants.claim import VariantsProposal
from contract_lab.forms.variants.plans import Plan, Posed
from contract_lab.forms.variants.population import FIRST_PIECE_ROW, U1, U2, Population
from contract_lab.forms.variants.temptations import temptations
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import FIRST_CONSTRAINT
from contract_lab.numerics.active_sets import OVERSTEP, Optima, finish, maximise
from contract_lab.numerics.batched import gain_slack
from contract_lab.numerics.interior_point import QUICK_PACE
from contract_lab.numerics.tolerances import NEGLIGIBLE, ROUNDING, SLACK
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.kernel_check import kernel_disagrees
from contract_lab.verify.noise_checks import MOMENT_TOLERANCE, check_noise
from contract_lab.verify.variants.bound import dual_bound, missing_premise
from contract_lab.verify.variants.statics import Sensitivity

SEARCH_SEED = 11  # which is none of the solver's
THOROUGH_CELLS = 256  # pairs of a variant and an item, beyond which each gets a lighter search
CROSS_CHECKED = 32  # cells at which the graph and the rule of integration are checked
SAME_ITEM = 1e-6  # distance in sizes
_NOBODY = "The best menu found makes a loss. To leave every type out, which earns 0, is better."


@np.errstate(all="ignore")
def examine_variants(proposal: VariantsProposal, look: Look) -> list[Findings]:
    population, cells, settings = proposal.population, proposal.cells, proposal.assignment.settings
    if look.independent and population.form.model.rule.kind != "exact":
        rule = population.form.model.rule
        population = population.for_model(
            population.form.model.with_rule(
                look.model.rule if rule.kind == look.model.rule.kind == "sampling" else rule.independent()
            )
        )
    form, everyone = population.form, Plan.of(cells)._replace(left_out=proposal.plan.left_out)
    outputs, measure = _in_torch(population, cells), Posed(population, everyone).steepness
    posed = Posed(population, proposal.plan)
    found = finish(posed.programs, posed.x, proposal.multipliers[None]).each()[0]
    move = float((np.abs(found.x - posed.x) / posed.programs.sizes.at(posed.x)).max())

    weights = population.screening.weights[population.members(cells)] if population.screening else None
    u1 = float(outputs[:, U1].min() if weights is None else weights @ outputs[:, U1])
    u1_scale, u2_slack = measure(U1), SLACK * measure(U2) + ROUNDING * float(np.abs(outputs[:, U2]).max())
    slack = float(gain_slack(*torch.tensor([u1, u1_scale], dtype=torch.float64)))
    constraints = outputs[:, FIRST_CONSTRAINT:]
    if weights is not None:
        constraints = np.where(population.on_the_mean, weights @ constraints, constraints)
    scales = np.array([measure(FIRST_PIECE_ROW + row) for row in population.pieces.constraint_rows])
    effort = _effort(population, look.search, settings.action_scan)
    tempted = temptations(population, everyone, effort, SEARCH_SEED)
    missing = missing_premise(population, cells)
    bound = math.nan if missing else dual_bound(posed, found)
    is_proved, fault = abs(bound - u1) <= slack, _cross_check(proposal, population)
    by_serving_nobody = -u1 if population.may_exclude else 0.0
    certificate = Certificate(
        principal_stationarity=max(move, float(found.residual), abs(float(found.value) - u1) / u1_scale),
        agent_stationarity=move if population.can_act else 0.0,
        deviation_gain=max(0.0, float(tempted.gains.max())),
        deviation_agent=int(tempted.members[tempted.gains.max((1, 2)).argmax()]),
        contract_gain=max(_gain_across_edges(posed, found, effort, u2_slack), by_serving_nobody),
        active=_active(posed, found),
        constraint_violation=float((form.shortfalls(constraints) / scales).max(initial=0)),
        searched="a convex program, by its dual" if is_proved else proposal.searched,
        evidence="proof" if is_proved else "search" if settings.global_search else "local",
        upper_bound=max(bound, u1) if is_proved else math.nan,
    )
    each = np.full((2, population.count), np.nan)
    each[:, population.members(cells)] = outputs[:, :FIRST_CONSTRAINT].T
    each[U1, everyone.left_out], each[U2, everyone.left_out] = 0.0, population.reservation[everyone.left_out]
    return [
        Findings(
            u1=u1,
            u2=float(outputs[0, U2]),
            certificate=certificate,
            allowed=settings.tolerance,
            move=move,
            u1_scale=u1_scale,
            deviation_slack=u2_slack,
            gain_slack=slack,
            finite=bool(np.isfinite(outputs).all()) and fault is None,
            unsettled=not _rivals_are_real(posed, found),
            none_feasible=_rows_clash(found),
            cause=fault or (_NOBODY if by_serving_nobody > slack else None),
            notes=(f"This answer comes from a search, and has no proof: {missing}.",) if missing else (),
            sensitivity=Sensitivity(proposal, posed, found),
            record=functools.partial(_record, _solution_type(posed, found, each), torch.from_numpy(each[U2])),
        )
    ]


def _effort(population: Population, search: bool, scan: int) -> Effort:
    if not search:
        return Effort(0, 0, 0, 0)
    is_small = population.count ** (1 + population.has_menu) <= THOROUGH_CELLS
    return thorough(population.form, scan) if is_small else Effort(scan // 4, 3, 4, 4)


def _in_torch(population: Population, cells: np.ndarray) -> np.ndarray:
    form, batch = population.form, population.form.model.batch
    lanes, a, t = (
        torch.from_numpy(form.lanes(cells)),
        batch.tensor(form.action(cells)),
        batch.tensor(cells[:, : form.m]),
    )
    return Oracle(form.model).values(lanes, a, t).numpy()


def _cross_check(proposal: VariantsProposal, population: Population) -> str | None:
    """What is wrong with the graph or the noise in some cell, if anything is."""
    form, batch = population.form, population.form.model.batch
    cells = proposal.cells[:: -(-len(proposal.cells) // CROSS_CHECKED)]
    lanes, a, t = (
        torch.from_numpy(form.lanes(cells)),
        batch.tensor(form.action(cells)),
        batch.tensor(cells[:, : form.m]),
    )
    if any(
        kernel_disagrees(
            dataclasses.replace(proposal, lanes=lanes, a=a, t=t, kernel=Kernel(form.model, form.first_order))
        )
    ):
        return "The model is not finite at the answer, or its traced operations do not give what plain torch does."
    noise = check_noise(form.model, lanes, a, t)
    if bool(noise.divergent.any() or (noise.moment_error > MOMENT_TOLERANCE).any()):
        return (
            f"In some {population.variants.noun} an expectation does not exist, or the rule of integration misses it."
        )
    return next(filter(None, noise.invalid), None)


def _rows_clash(found: Optima) -> bool:
    """Whether huge multipliers balance each other, as they do where no step can lessen a violation."""
    strongest = np.abs(found.pressure[len(found.x) :]).max(initial=0)
    return bool(strongest > QUICK_PACE.clashing and found.misses[: len(found.x)].max() < NEGLIGIBLE * strongest)


def _rivals_are_real(posed: Posed, found: Optima) -> bool:
    """Whether each rival that binds is an action that its variant has, and is worth to him what the program says."""
    population, form = posed.population, posed.population.form
    rivals = posed.at(found.x).rivals[found.pressure[len(found.x) + posed.of_rivals] > HOLDING]
    if not population.can_act or not len(rivals):
        return True
    (box, sizes), a, outputs = form.action_box(rivals), form.action(rivals), form.outputs(rivals)
    beyond = np.maximum(box.lower - a, a - box.upper) / sizes.at(a)
    on_piece = population.cell.values(rivals)[:, 1 + U2]
    broken = form.shortfalls(outputs[:, FIRST_CONSTRAINT:][:, : len(form.limits)]).max(initial=0)
    return bool(max(beyond.max(), broken, np.abs(on_piece - outputs[:, U2]).max() / posed.steepness(U2)) <= SAME_ITEM)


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


def _active(posed: Posed, found: Optima) -> dict[str, float]:
    """The constraints that have a multiplier: on the mean, and then for single variants."""
    population, names = posed.population, np.array(posed.population.form.model.constraint_names, str)
    y = np.append(np.zeros(len(found.x)), np.where(np.abs(found.pressure[len(found.x) :]) > HOLDING, found.y, 0.0))
    active = dict(zip(names[population.on_the_mean].tolist(), found.y[posed.of_totals].tolist(), strict=False))
    each = posed.by_cell(y)[: len(posed.plan.own), posed.places.shape[1] + population.pieces.constraint_rows]
    for cell, row in zip(*each.nonzero(), strict=True):
        active[f"{names[row]} in {population.variants.noun} {population.members(posed.plan.own)[cell]}"] = float(
            each[cell, row]
        )
    return active


def _solution_type(posed: Posed, found: Optima, each: np.ndarray) -> Callable[..., Solution]:
    """The kind's own solution, with its fields filled in. `each` is u1 and u2 [2, variants]."""
    population, plan = posed.population, posed.plan
    members, y = population.members(plan.own), np.where(found.pressure[len(found.x) :] > HOLDING, found.y, 0.0)
    if population.screening is None:
        weights = np.bincount(members, y[posed.of_totals], population.count)
        return functools.partial(RobustSolution, each_u1=torch.from_numpy(each[U1]), weights=torch.from_numpy(weights))
    pairs: dict[tuple[int, int], float] = {}
    for tempted, owner, price in zip(
        population.members(plan.rivals).tolist(),
        members[plan.owners].tolist(),
        y[posed.of_rivals].tolist(),
        strict=True,
    ):
        if price and tempted != owner and population.has_menu:
            pairs[tempted, owner] = pairs.get((tempted, owner), 0.0) + price
    return functools.partial(
        ScreeningSolution,
        each_u1=torch.from_numpy(each[U1]),
        served=torch.from_numpy(~np.isin(np.arange(population.count), plan.left_out)),
        rents=torch.from_numpy(each[U2] - population.reservation),
        bunches=_bunches(population, plan.own),
        binding_pairs=dict(sorted(pairs.items())),
    )


def _bunches(population: Population, cells: np.ndarray) -> tuple[tuple[int, ...], ...]:
    items = cells[:, : population.form.m]
    items = items / population.form.contract_box(cells)[1].at(items).max(0)
    near = scipy.spatial.KDTree(items).query_ball_point(items, SAME_ITEM, p=np.inf)
    members = population.members(cells)
    return tuple(sorted({tuple(sorted(members[places].tolist())) for places in near if len(places) > 1}))


def _record(build: Callable[..., Solution], each_u2: torch.Tensor, **fields: object) -> Solution:
    return build(**fields | {"u2": each_u2})
