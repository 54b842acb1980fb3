"""Choose the rule for a model, from how its noise and its utilities look at a few actions and contracts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.core.errors import InputError
from contract_lab.core.resources import TORCH_DEFAULTS, check_sample_memory
from contract_lab.core.settings import Integration
from contract_lab.noise import axes, draws
from contract_lab.noise.applied_laws import Empirical, has_density
from contract_lab.noise.branches import Branch, branches_of, is_continuous
from contract_lab.noise.coordinates import (
    Continuous,
    Count,
    Finite,
    Listed,
    Remainder,
    Sample,
    Tallies,
    coordinates_of,
    is_listable,
    typical_outcome,
)
from contract_lab.noise.counts import window
from contract_lab.noise.families import NORMAL, Family, compact_family, family_of, sampled_family
from contract_lab.noise.frames import Frame, NormalSpace, is_normal
from contract_lab.noise.laws import ends_of, support_of
from contract_lab.noise.points import SOBOL_DIMENSIONS
from contract_lab.noise.quadrature import MAX_NODES, Layout, Product, Quadrature
from contract_lab.noise.quantiles import SampledQuantile
from contract_lab.noise.roots import Breaks
from contract_lab.noise.rules import Enumeration, Rule
from contract_lab.noise.sampling import Plan, Sampling
from contract_lab.noise.survey import Survey, View, leading_switches, reduced_frame
from contract_lab.noise.switches import Payoffs

MAX_AXES = 4  # continuous ones, in a product rule
MAX_FACTORS = 24  # of any kind, in a product rule
MAX_SURVEYED = 128  # entries of the noise whose switches and directions are looked for
MAX_ENUMERATED = 64  # outcomes in one node; more are quicker as rows of a table
MAX_FIRST_WINDOW = 4096  # counts in the first rule
MAX_DRAWN_WINDOW = 512  # counts among which a draw picks


class Probe(NamedTuple):
    """The noise and the payoffs at one action and contract."""

    law: Any
    payoffs: Payoffs


@dataclass(frozen=True)
class Probes:
    """`spread` starts with a typical point, the same with another action, and the same with another contract."""

    spread: list[Probe]
    blank: Any  # the law when every action, contract and parameter is NaN; None if it cannot be built
    device: torch.device


@dataclass(frozen=True)
class _BranchProbes:
    """One branch at each probe."""

    branches: list[Branch]
    payoffs: list[Payoffs]
    blank: Branch | None

    @property
    def blocks(self) -> list[Any]:
        return self.branches[0].blocks

    @property
    def entries(self) -> int:
        return sum(block.batch_shape.numel() for block in self.blocks)

    @property
    def continuous(self) -> int:
        return sum(block.batch_shape.numel() for block in self.blocks if is_continuous(block))

    @functools.cached_property
    def switches(self) -> bool:
        return self.continuous > 0 and self.payoffs[0].may_switch(typical_outcome(self.branches[0]))

    @functools.cached_property
    def tabled(self) -> bool:
        samples = [i for i, block in enumerate(self.blocks) if isinstance(block, Empirical)]
        return all(self.is_fixed(i, lambda block: torch.column_stack(block.listed())) for i in samples)

    def is_fixed(self, block: int, read: Callable[[Any], Tensor]) -> bool:
        """Whether something about a block depends on no action, contract or parameter."""
        if self.blank is None:
            return False
        first = read(self.blocks[block])
        return all(torch.equal(first, read(branch.blocks[block])) for branch in (self.blank, *self.branches[1:]))

    def has_fixed_standard(self, block: int, family: Callable[[Any], Family]) -> bool:
        def heights(law: Any) -> Tensor:
            return torch.stack([family(law).standard.density(torch.full(law.batch_shape, z)) for z in (-0.9, 0.1, 0.6)])

        return family(self.blocks[block]).standard.quantile is not None or self.is_fixed(block, heights)

    def survey(self, coordinates: Callable[[Branch, Payoffs], Any], switches: bool) -> Survey:
        views = [View(coordinates(self.branches[i], x), x, i) for i, x in enumerate(self.payoffs)]
        return Survey.of(views) if switches else Survey(views, torch.zeros(len(views[0].coordinates.factors), 0))


def choose_rule(probes: Probes, crn: Integration, prefer_quadrature: bool) -> Rule:
    """Discrete noise is summed whatever the method, unless it has too many outcomes."""
    law = probes.spread[0].law
    if _is_small(law):
        return Enumeration()
    parts = _by_branch(probes)
    tuned = crn.method == "auto" and prefer_quadrature
    sampling = functools.partial(_sampling, probes, parts, crn, tuned)
    if not (tuned or crn.method == "quadrature") and any(part.continuous for part in parts):
        return sampling()
    products = [_product(part, crn) for part in parts]
    if None not in products:
        falls_back = tuned and any(part.continuous > 1 for part in parts)
        rule = Quadrature(tuple(filter(None, products)), crn, probes.device, sampling if falls_back else None)
        if rule.size <= MAX_NODES or all(part.entries <= 1 for part in parts):
            return rule
    if crn.method == "quadrature":
        cure = f"the noise has {max(part.entries for part in parts)} entries, too many for quadrature; use auto."
        raise InputError("crn.method", crn.method, cure)
    return sampling()


def _is_small(law: Any) -> bool:
    if not is_listable(law) or law.batch_shape.numel() > MAX_ENUMERATED:
        return False
    return (
        len(law.enumerate_support(expand=False)) ** (law.batch_shape.numel() or 1) <= MAX_ENUMERATED
        or not law.batch_shape
    )


def _by_branch(probes: Probes) -> list[_BranchProbes]:
    branches = [branches_of(probe.law) for probe in probes.spread]
    blank = [None] * len(branches[0]) if probes.blank is None else branches_of(probes.blank)
    payoffs = [probe.payoffs for probe in probes.spread]
    return [_BranchProbes(list(own), payoffs, x) for x, *own in zip(blank, *branches, strict=True)]


def _product(part: _BranchProbes, crn: Integration) -> Product | None:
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
    if layout.frame is not None and order[-1] in breaks:  # this axis does not turn with its switch, so the roots vary
        breaks[order[-1]] = tuple(replace(x, alone=False) for x in breaks[order[-1]])
    owners = [i for i, block in enumerate(part.blocks) for _ in range(block.batch_shape.numel())]
    family = compact_family if layout.compact else family_of

    def axis(i: int) -> axes.Axis:
        factor = factors[i]
        if not isinstance(factor, Continuous):
            return _discrete_axis([view.coordinates.factors[i] for view in survey.views], crn, len(factors) == 1)
        standard, shared = factor.family.standard, part.continuous > 1
        fixed = standard is NORMAL or part.has_fixed_standard(owners[i], family)
        if i not in breaks and (standard.quantile is not None or (fixed and shared)):
            return axes.TabledAxis(standard, shared)
        return axes.PanelAxis(standard, breaks.get(i, ()), shared)

    return Product(layout, tuple((i, axis(i)) for i in order))


def _turned(part: _BranchProbes, layout: Layout, plain: Survey) -> tuple[Layout, Survey]:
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
    needed = _window_size([x.window(1.0, float(2 * crn.nodes)) for x in seen], MAX_FIRST_WINDOW)
    bounded = None not in ends_of(support_of(factor.law))
    return axes.CountAxis(max(needed, 2 * crn.nodes) if alone and not bounded else needed)


def _window_size(windows: list[tuple[Tensor, Tensor]], limit: int) -> int:
    """The widest. Those beyond the limit are far from any answer, or else are left to refinement."""
    sizes = [float((last - first + 1).nan_to_num(1.0).max()) for first, last in windows]
    return math.ceil(max((size for size in sizes if size <= limit), default=limit))


def _sampling(probes: Probes, parts: list[_BranchProbes], crn: Integration, tuned: bool) -> Sampling:
    with TORCH_DEFAULTS, probes.device, torch.no_grad():
        by_density = _takes_score_form(probes, parts, crn, tuned)
        plans = tuple(_plan(part, tuned, by_density, alone=len(parts) == 1) for part in parts)
    by_mass = any(isinstance(draw, draws.ByMass) for plan in plans for draw in plan.draws)
    score = by_density or by_mass or any(plan.dragged for plan in plans)
    rule = Sampling(crn, plans, probes.device, tuned, by_density, score=score)
    if rule.dimension > SOBOL_DIMENSIONS and crn.method != "monte_carlo":
        cure = f"Sobol points have at most {SOBOL_DIMENSIONS} dimensions, not {rule.dimension}; use monte_carlo."
        raise InputError("crn.method", crn.method, cure)
    check_sample_memory(rule.dimension, crn)
    return rule


def _takes_score_form(probes: Probes, parts: list[_BranchProbes], crn: Integration, tuned: bool) -> bool:
    """Pathwise second derivatives miss a kink. The score form sees one, if neither it nor the support moves."""
    part, law = parts[0], probes.spread[0].law
    unsurveyed = part.switches and part.entries > MAX_SURVEYED
    if not (crn.gradient == "score" or unsurveyed or (part.switches and part.entries == 1 and not tuned)):
        return False
    plain = len(parts) == 1 and part.continuous == part.entries and has_density(law)
    if plain and not _support_moves(part) and not (part.switches and _switches_move(part, unsurveyed)):
        return True
    if unsurveyed:
        cure = f"a kink or a jump that moves with the action or the support can be followed in up to {MAX_SURVEYED}."
        raise InputError("noise", f"{part.entries} entries", f"{cure[:-1]} entries; smooth it, as with softplus.")
    return False


def _support_moves(part: _BranchProbes) -> bool:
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


def _switches_move(part: _BranchProbes, unsurveyed: bool) -> bool:
    """Whether at a given outcome a switch moves with the action, or one at which a utility jumps with the contract."""
    if unsurveyed or len(part.payoffs) < 3:
        return False
    survey = part.survey(lambda branch, _: coordinates_of(branch, part.tabled, sampled_family), True)
    x = typical_outcome(part.branches[0])
    for axis, groups in survey.breaks(survey.order()).items():
        for breaks in groups:
            wanted = [*breaks.affine, *breaks.curved]
            here, other_action, other_contract = (payoffs.switches(x, wanted) for payoffs in part.payoffs[:3])
            if not torch.equal(here, other_action):
                return True
            moving = (here != other_contract).tolist()
            if any(jump for view in survey.views for jump in _jumps(view, axis, breaks, moving)):
                return True
    return False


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


def _plan(part: _BranchProbes, tuned: bool, by_density: bool, alone: bool) -> Plan:
    plan = Plan(tuple(_draw(part, i, tuned) for i in range(len(part.blocks))), part.tabled)
    if by_density or not part.switches or part.entries > MAX_SURVEYED:
        return plan
    survey = part.survey(lambda branch, _: coordinates_of(branch, part.tabled, sampled_family), True)
    order = survey.order()
    breaks = survey.breaks(order)
    axis = next(iter(breaks)) if tuned and alone and len(breaks) == 1 else None
    if any(_leaves_a_kink(survey, i, x) for i, groups in breaks.items() for x in groups):
        breaks = survey.breaks(order, corners=1)
    plan = replace(plan, dragged={factor: breaks[factor] for factor in order if factor in breaks and factor != axis})
    if axis is None:
        return plan
    standard = survey.views[0].line(axis).factor.family.standard
    return replace(plan, inner=(axis, axes.PanelAxis(standard, breaks[axis], shared=True)))


def _draw(part: _BranchProbes, position: int, tuned: bool) -> draws.Draw:
    block = part.blocks[position]
    entries = block.batch_shape.numel()
    if is_continuous(block):
        standard = sampled_family(block).standard
        if standard.quantile is not None:
            return draws.ByQuantile(entries, standard.quantile)
        if part.entries == 1 and not (tuned or standard.hard):
            return draws.ByImportance()
        reference = None if part.has_fixed_standard(position, sampled_family) else standard
        return draws.ByQuantile(entries, SampledQuantile(standard, block.batch_shape), reference)
    if isinstance(block, Empirical):
        return draws.ByRow(Sample(block).rows()) if part.tabled else draws.ByMass(1, Empirical.listed)
    if isinstance(block, D.Multinomial):
        rows = Tallies(block).rows().to(block.probs.device)
        return draws.ByMass(1, lambda law: (rows[:, :-1], Tallies(law).weigh(rows.T)))
    if is_listable(block):
        return draws.ByMass(entries, draws.list_outcomes)
    windows = [window(branch.blocks[position], 1.0, 128.0) for branch in part.branches]
    return draws.ByMass(entries, functools.partial(draws.list_counts, size=_window_size(windows, MAX_DRAWN_WINDOW)))
