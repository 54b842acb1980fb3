"""Choose the rule for a model, from how its noise and its utilities look at a few actions and contracts."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import distributions as D

from contract_lab.core.errors import InputError
from contract_lab.core.modes import IN_FLOAT64
from contract_lab.core.settings import Integration
from contract_lab.noise import axes
from contract_lab.noise.branches import branches_of, is_continuous
from contract_lab.noise.convolution import Convolution, Convolved, Resolution, resolution_for
from contract_lab.noise.coordinates import (
    Continuous,
    Count,
    Finite,
    Listed,
    Remainder,
    is_listable,
    typical_outcome,
)
from contract_lab.noise.families import FLAT, NORMAL, compact_family, family_of
from contract_lab.noise.frames import Frame, NormalSpace, is_normal
from contract_lab.noise.kinked_operations import RANKINGS
from contract_lab.noise.laws import ends_of, support_of
from contract_lab.noise.probes import MAX_SURVEYED, BranchProbes, Probe, Probes, by_branch, window_size
from contract_lab.noise.quadrature import MAX_NODES, Layout, Product, Quadrature
from contract_lab.noise.rules import Enumeration, Fallback, Rule
from contract_lab.noise.sampling_choice import choose_sampling
from contract_lab.noise.summaries import Anchors, Summarise, Summarised
from contract_lab.noise.summary_choice import find_summary
from contract_lab.noise.sums import EveryTotal, Tally
from contract_lab.noise.survey import Survey, leading_switches, reduced_frame

MAX_AXES = 4  # continuous ones, in a product rule
MAX_FACTORS = 24  # of any kind, in a product rule
MAX_ENUMERATED = 64  # outcomes in one node; more are quicker as rows of a table
MAX_FIRST_WINDOW = 4096  # counts in the first rule


def choose_rule(probes: Probes, crn: Integration, prefer_quadrature: bool) -> Rule:
    """Discrete noise is summed whatever the method, unless it has too many outcomes."""
    if _is_small(probes.spread[0].law):
        return Enumeration()
    parts = by_branch(probes)
    tuned = crn.method == "auto" and prefer_quadrature
    if not (tuned or crn.method == "quadrature") and any(part.continuous for part in parts):
        return choose_sampling(probes, parts, crn, tuned)
    in_full = functools.partial(_rule_for_every_shock, probes, parts, crn, tuned)
    found = find_summary(probes, parts[0]) if len(parts) == 1 else None
    rule = None if found is None else _summarised(probes, *found, crn, _or_none(in_full, probes.device))
    return rule or in_full()


def _summarised(
    probes: Probes, form: Summarise, anchors: tuple[Anchors, Anchors], crn: Integration, fallback: Fallback
) -> Rule | None:
    """The rule along the statistic's axis. None for a sum whose tail is too heavy for its series."""
    if isinstance(form, Tally):
        return Summarised(form, anchors, EveryTotal(), fallback)
    summaries = [form(*probe) for probe in probes.spread]
    on_path = Probes([Probe(summary.law, summary.on_path()) for summary in summaries], None, probes.device)
    if not isinstance(summaries[0], Convolved):
        return Summarised(form, anchors, choose_rule(on_path, crn, prefer_quadrature=True), fallback)
    needed = [resolution_for(form, probe) for probe in probes.spread]
    if needed[0] is None:
        return None
    finest = Resolution(*map(max, zip(*filter(None, needed), strict=True)))
    return Convolution(form, anchors, _over_a_window(on_path, crn, finest.frequencies), fallback, finest)


def _over_a_window(probes: Probes, crn: Integration, count: int) -> Quadrature:
    """About `count` Gauss nodes in each panel, for a uniform law."""
    layout = Layout(compact=True)
    axis = axes.PanelAxis(FLAT, by_branch(probes)[0].survey(layout.coordinates, True).breaks([0]).get(0, ()))
    nodes = math.ceil(count * math.sqrt(axis.panels) / FLAT.effort)
    return Quadrature((Product(layout, ((0, axis),)),), replace(crn, nodes=nodes), probes.device)


def _or_none(choose: Callable[[], Rule], device: torch.device) -> Fallback:
    def fallback() -> Rule | None:
        with contextlib.suppress(InputError), IN_FLOAT64, device, torch.no_grad():
            return choose()
        return None

    return fallback


def _rule_for_every_shock(probes: Probes, parts: list[BranchProbes], crn: Integration, tuned: bool) -> Rule:
    sampling = functools.partial(choose_sampling, probes, parts, crn, tuned)
    products = [_product(part, crn) for part in parts]
    if None not in products:
        fallback = _or_none(sampling, probes.device) if tuned and any(x.continuous > 1 for x in parts) else None
        rule = Quadrature(tuple(filter(None, products)), crn, probes.device, fallback)
        if rule.size <= MAX_NODES or all(part.entries <= 1 for part in parts):
            return rule
    if crn.method == "quadrature":
        cure = f"the noise has {max(part.entries for part in parts)} entries, too many for quadrature; use auto."
        raise InputError("crn.method", crn.method, cure)
    return sampling()


def notes_on_unfollowed(probes: Probes, rule: Rule) -> list[str]:
    """A message that names each operation whose kinks or jumps the noise may cross and `rule` does not follow."""
    law, payoffs = probes.spread[0]
    if rule.kind == "exact":
        return []
    covered = RANKINGS if isinstance(rule, Summarised) else {}
    crossing = [branch for branch in branches_of(law) if any(map(is_continuous, branch.blocks))]
    return [
        f"The noise passes through torch's {name}, whose kinks or jumps cannot be followed here, so the expectations "
        "converge slowly and their derivatives may be off. Write it for one entry at a time, with comparisons, relu "
        "or clamp, or smooth it."
        for branch in crossing[:1]
        for name in payoffs.unfollowed(typical_outcome(branch), covered)
    ]


def _is_small(law: Any) -> bool:
    if not is_listable(law) or law.batch_shape.numel() > MAX_ENUMERATED:
        return False
    return (
        len(law.enumerate_support(expand=False)) ** (law.batch_shape.numel() or 1) <= MAX_ENUMERATED
        or not law.batch_shape
    )


def _product(part: BranchProbes, crn: Integration) -> Product | None:
    """None if the branch has too many axes."""
    layout = Layout(part.tabled, compact=part.continuous > 1)
    turnable = 1 < part.continuous <= MAX_SURVEYED and is_normal(part.branches[0])
    if part.entries - part.continuous > MAX_FACTORS or (part.continuous > MAX_AXES and not turnable):
        return None
    survey = part.survey(layout.coordinates, part.switches)
    if turnable:
        layout, survey = _turned(part, layout, survey)
    factors = survey.views[0].coordinates.factors
    if len(survey.views[0].coordinates.continuous) > MAX_AXES:
        return None
    order = survey.order() if layout.frame is None else list(range(len(factors)))
    breaks = survey.with_meetings(order, survey.breaks(order, corners=MAX_AXES if layout.frame is None else 0))
    breaks = survey.with_folds(order, breaks)
    if layout.frame is not None and order[-1] in breaks:  # this axis does not turn with its switch, so the roots vary
        breaks[order[-1]] = tuple(replace(x, alone=False) for x in breaks[order[-1]])
    owners = [i for i, block in enumerate(part.blocks) for _ in range(block.batch_shape.numel())]
    family = compact_family if layout.compact else family_of
    discrete = {
        i: _discrete_axis([view.coordinates.factors[i] for view in survey.views], crn, len(factors) == 1)
        for i, factor in enumerate(factors)
        if not isinstance(factor, Continuous)
    }
    smooths_a_list = part.continuous == 1 and any(x.is_long for x in discrete.values())

    def axis(i: int) -> axes.Axis:
        factor = factors[i]
        if not isinstance(factor, Continuous):
            return discrete[i]
        standard, shared = factor.family.standard, part.continuous > 1 or smooths_a_list
        fixed = standard is NORMAL or part.has_fixed_standard(owners[i], family)
        if i not in breaks and (standard.quantile is not None or (fixed and shared)):
            return axes.TabledAxis(standard, shared)
        return axes.PanelAxis(standard, breaks.get(i, ()), shared, narrow=smooths_a_list)

    return Product(layout, tuple((i, axis(i)) for i in order))


def _turned(part: BranchProbes, layout: Layout, plain: Survey) -> tuple[Layout, Survey]:
    """A frame with fewer axes if there is one, or else one that gives an axis to each combination with a switch."""
    spaces = [NormalSpace(branch, part.tabled, x) for branch, x in zip(part.branches, part.payoffs, strict=True)]
    leaders = leading_switches(spaces, plain.moving)
    linear = all(type(block) is D.Normal for block in part.blocks if is_continuous(block))
    frame = reduced_frame(spaces, leaders) if linear and (plain.moving or not part.switches) else None
    if frame is not None:
        reduced = replace(layout, frame=frame)
        survey = part.survey(reduced.coordinates, part.switches)
        if not survey.felt[len(spaces[0].discrete)].any():
            return reduced, survey
    if not plain.combined.any() or part.continuous > MAX_AXES:
        return layout, plain
    if not linear and not any(x.curved for groups in plain.breaks(plain.order()).values() for x in groups):
        return layout, plain  # turning would bend switches whose roots now have a closed form
    layout = replace(layout, frame=Frame(leaders))
    return layout, part.survey(layout.coordinates, True)


def _discrete_axis(seen: list[Any], crn: Integration, alone: bool) -> axes.Axis:
    factor = seen[0]
    if isinstance(factor, Remainder):
        return axes.RemainderAxis(factor.size)
    if isinstance(factor, Finite):
        return axes.FiniteAxis(len(factor.values))
    if isinstance(factor, Listed):
        return axes.ListedAxis(factor, factor.rows())
    assert isinstance(factor, Count)
    needed = window_size([x.window(1.0, float(2 * crn.nodes)) for x in seen], MAX_FIRST_WINDOW)
    bounded = None not in ends_of(support_of(factor.law))
    return axes.CountAxis(max(needed, 2 * crn.nodes) if alone and not bounded else needed)
