"""Choose how to draw each block of the noise, and how derivatives are to see its kinks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.core.errors import InputError
from contract_lab.core.modes import IN_FLOAT64
from contract_lab.core.resources import check_sample_memory
from contract_lab.core.settings import Integration
from contract_lab.noise import axes, draws
from contract_lab.noise.applied_laws import Empirical, has_density
from contract_lab.noise.branches import is_continuous
from contract_lab.noise.coordinates import (
    Sample,
    Tallies,
    is_listable,
    typical_outcome,
)
from contract_lab.noise.counts import window
from contract_lab.noise.families import NORMAL, sampled_family
from contract_lab.noise.importance import Importance, fit_importance, rays
from contract_lab.noise.probes import MAX_SURVEYED, BranchProbes, Probe, Probes, window_size
from contract_lab.noise.quantiles import SampledQuantile
from contract_lab.noise.roots import Breaks
from contract_lab.noise.sampling import Plan, Sampling
from contract_lab.noise.survey import Survey, View
from contract_lab.noise.switches import Payoffs
from contract_lab.numerics.points import SOBOL_DIMENSIONS

MAX_DRAWN_WINDOW = 512  # counts among which a draw picks


def choose_sampling(probes: Probes, parts: list[BranchProbes], crn: Integration, tuned: bool) -> Sampling:
    with IN_FLOAT64, probes.device, torch.no_grad():
        by_density = _takes_score_form(probes, parts, crn, tuned)
        plans = tuple(_plan(part, tuned, by_density, alone=len(parts) == 1) for part in parts)
    by_mass = any(isinstance(draw, draws.ByMass) for plan in plans for draw in plan.draws)
    score = by_density or by_mass or any(plan.dragged for plan in plans)
    rule = Sampling(crn, plans, probes.device, tuned, by_density, score=score)
    if rule.dimension > SOBOL_DIMENSIONS and crn.method != "monte_carlo":
        cure = f"Sobol points have at most {SOBOL_DIMENSIONS} dimensions, not {rule.dimension}; use monte_carlo."
        raise InputError("crn.method", crn.method, cure)
    check_sample_memory(rule.dimension, crn)
    if not tuned or rule.dimension > MAX_SURVEYED:
        return rule
    importance = _importance(rule, probes)
    # Mirrored pairs cancel what is odd in the noise, as a score's error is, but count twice what is even, as most of
    # a skewed utility is.
    return replace(rule, importance=importance, mirrored=importance is None or score)


def _importance(rule: Sampling, probes: Probes) -> Importance | None:
    """Where to put more draws, from how the utilities vary with each uniform at the probes."""
    plain = replace(rule, score=False, rough=True)
    with IN_FLOAT64, torch.no_grad():
        u = rays(rule.dimension)
        nodes = plain.table(u).to(probes.device)
        with probes.device:
            seen = [_outputs_at(plain, probe, nodes, u.shape[:2]).cpu() for probe in probes.spread]
        return fit_importance(seen)


def _outputs_at(rule: Sampling, probe: Probe, nodes: Tensor, draws: torch.Size) -> Tensor:
    """[*draws, outputs], each averaged over the nodes and the branches of its draw."""
    outcomes, weights = probe.payoffs.map_rows(rule.placer(probe.law, probe.payoffs), nodes.flatten(0, 1))
    outputs = probe.payoffs.map_rows(probe.payoffs.outputs, outcomes.flatten(0, 1))
    weights = weights.reshape(*draws, -1, 1)
    return (weights * outputs.reshape(*weights.shape[:3], -1)).sum(2) / weights.sum(2)


def _takes_score_form(probes: Probes, parts: list[BranchProbes], crn: Integration, tuned: bool) -> bool:
    """Pathwise second derivatives miss a kink. The score form sees one, if neither it nor the support moves."""
    part, law = parts[0], probes.spread[0].law
    unsurveyed = part.switches and part.entries > MAX_SURVEYED
    needed = unsurveyed or any(x.continuous > 2 and _jump_meets_an_end(x) for x in parts)
    if not (needed or crn.gradient == "score" or (part.switches and part.entries == 1 and not tuned)):
        return False
    plain = len(parts) == 1 and part.continuous == part.entries and has_density(law)
    if plain and not _support_moves(part) and not (part.switches and _switches_move(part, unsurveyed)):
        return True
    if needed:
        cure = (
            "a sample cannot follow a jump or a kink that moves among so many; put the action in the law, or smooth it."
        )
        raise InputError("noise", f"{part.entries} entries", cure)
    return False


def _jump_meets_an_end(part: BranchProbes) -> bool:
    if not part.switches or part.entries > MAX_SURVEYED:
        return False
    survey = part.as_sampled
    return any(_leaves_a_kink(survey, i, x) for i, groups in survey.breaks(survey.order()).items() for x in groups)


def _support_moves(part: BranchProbes) -> bool:
    """Whether some entry has an end, which differs from one action or contract to another."""
    for blocks in zip(*(branch.blocks for branch in part.branches[:3]), strict=True):
        for side in ("lower", "upper"):
            families = [sampled_family(block) for block in blocks]
            reach = [torch.as_tensor(getattr(x.standard, side)).expand(blocks[0].batch_shape) for x in families]
            ends = torch.stack([family.outcome(z) for family, z in zip(families, reach, strict=True)])
            short, centre = (families[0].outcome(share * reach[0]) for share in (0.8, 0.0))
            gap, span = (ends[0] - short).abs() * (not families[0].standard.hard), (ends[0] - centre).abs()
            if ((gap < 1e-2 * span) & ((ends - ends[0]).abs().amax(0) > 10 * gap + 1e-6 * span)).any():
                return True
    return False


def _switches_move(part: BranchProbes, unsurveyed: bool) -> bool:
    """Whether at a given outcome a switch moves with the action, or one at which a utility jumps with the contract."""
    if len(part.payoffs) < 3:
        return False
    x = typical_outcome(part.branches[0])
    if unsurveyed:
        return any(_moves_with_both(part.payoffs[0], part.payoffs[k], x, jumps_only=k == 2) for k in (1, 2))
    survey = part.as_sampled
    for axis, groups in survey.breaks(survey.order()).items():
        for breaks in groups:
            wanted = breaks.switches
            here, other_action, other_contract = (payoffs.switches(x, wanted) for payoffs in part.payoffs[:3])
            if not torch.equal(here, other_action):
                return True
            moving = (here != other_contract).tolist()
            if any(jump for view in survey.views for jump in _jumps(view, axis, breaks, moving)):
                return True
    return False


def _moves_with_both(payoffs: Payoffs, other: Payoffs, x: Tensor, jumps_only: bool) -> bool:
    """Whether some switch differs between two outcomes, and between two points at one outcome."""
    here, elsewhere = (payoffs.every_switch(x + step, jumps_only) for step in (0 * x, 0.01 * x.abs() + 1e-3))
    there = other.every_switch(x, jumps_only)
    return not len(here) == len(elsewhere) == len(there) or bool(((here != elsewhere) & (here != there)).any())


def _jumps(view: View, axis: int, breaks: Breaks, chosen: list[bool]) -> Iterator[bool]:
    """For each chosen root that lies inside the support, whether some output jumps there."""
    line = view.line(axis)
    for z in line.roots(breaks)[chosen].tolist():
        if abs(z) < (1 if line.factor.family.standard.hard else 10):
            places = [line.factor.family.outcome(torch.tensor(z + step)) for step in (-1e-4, -1e-10, 1e-10, 1e-4)]
            values = torch.stack([view.payoffs.outputs(line.outcome(value)) for value in places])
            across, around = (values[2] - values[1]).abs(), (values[3] - values[0]).abs()
            yield bool((across > around / 2 + 1e-12 * values[0].abs()).any())


def _leaves_a_kink(survey: Survey, axis: int, breaks: Breaks) -> bool:
    """Whether a jump may cross an end at which this axis's density is not 0, and so leave a kink in the others."""
    family = survey.views[0].line(axis).factor.family
    standard = family.standard
    z = torch.stack([torch.as_tensor(end) for end in (standard.lower, 0.0, standard.upper)]) * (
        0.99 if standard.hard else 0.4
    )
    density = standard.density(z) / (family.outcome(z + 1e-3) - family.outcome(z)).abs()
    if breaks.alone or not (density[[0, 2]] > 0.05 * density[1]).any():
        return False
    seen = [jump for view in survey.views for jump in _jumps(view, axis, breaks, [True] * len(breaks))]
    return any(seen) or not seen


def _plan(part: BranchProbes, tuned: bool, by_density: bool, alone: bool) -> Plan:
    plan = Plan(tuple(_draw(part, i, tuned) for i in range(len(part.blocks))), part.tabled)
    if by_density or not part.switches or part.entries > MAX_SURVEYED:
        return plan
    survey = part.as_sampled
    order = survey.order()
    cornered = _jump_meets_an_end(part)
    breaks = survey.breaks(order, corners=int(cornered))
    if tuned and alone and len(breaks) == 1:
        ((axis, own),) = breaks.items()
        standard = survey.views[0].line(axis).factor.family.standard
        return replace(plan, inner=(axis, axes.PanelAxis(standard, own, shared=True)))
    return replace(plan, dragged={factor: breaks[factor] for factor in order if factor in breaks})


def _continuous_draw(part: BranchProbes, position: int, tuned: bool) -> draws.Draw:
    block = part.blocks[position]
    family, shape = sampled_family(block), block.batch_shape
    standard = family.standard
    if standard.quantile is None and part.entries == 1 and not (tuned or standard.hard):
        return draws.ByImportance()
    quantile = standard.quantile or SampledQuantile(standard, shape)
    if not part.has_fixed_standard(position, sampled_family):
        return draws.ByQuantile(shape.numel(), quantile, standard)

    def outcomes(law: Any) -> Tensor:
        return torch.stack([sampled_family(law).outcome(torch.full(shape, z)) for z in (-0.9, 0.1, 0.6)])

    # Draws that follow a switch need their z, and so do normal ones, which are given their exact covariance.
    if tuned and not part.switches and standard is not NORMAL and part.is_fixed(position, outcomes):
        return draws.ByFixedQuantile(shape.numel(), quantile, family.outcome, shape, outcomes(block).device)
    return draws.ByQuantile(shape.numel(), quantile)


def _draw(part: BranchProbes, position: int, tuned: bool) -> draws.Draw:
    block = part.blocks[position]
    entries = block.batch_shape.numel()
    if is_continuous(block):
        return _continuous_draw(part, position, tuned)
    if isinstance(block, Empirical):
        return draws.ByRow(Sample(block).rows()) if part.tabled else draws.ByMass(1, Empirical.listed)
    if isinstance(block, D.Multinomial):
        rows = Tallies(block).rows().to(block.probs.device)
        return draws.ByMass(1, lambda law: (rows[:, :-1], Tallies(law).weigh(rows.T)))
    listing: Callable[[Any], tuple[Tensor, Tensor]] = draws.list_outcomes
    if not is_listable(block):
        windows = [window(branch.blocks[position], 1.0, 128.0) for branch in part.branches]
        listing = functools.partial(draws.list_counts, size=window_size(windows, MAX_DRAWN_WINDOW))

    def listed(law: Any) -> Tensor:
        """[2, entries, K] the outcomes and their masses."""
        return torch.stack(torch.broadcast_tensors(*listing(law))).double().reshape(2, -1, entries).mT.contiguous()

    if tuned and not block.event_shape and part.is_fixed(position, listed):
        return draws.ByFixedMass(entries, *listed(block).cpu())
    return draws.ByMass(entries, listing)
