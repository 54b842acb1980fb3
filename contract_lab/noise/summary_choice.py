"""Find a statistic through which a model reads its many shocks, by trying each form at the probes."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.noise import counts
from contract_lab.noise.coordinates import typical_value
from contract_lab.noise.laws import states
from contract_lab.noise.probes import MAX_SURVEYED, BranchProbes, Probes
from contract_lab.noise.ranks import Ranking, Terms
from contract_lab.noise.summaries import MISFIT, Anchors, Summarise, anchors_of, holds
from contract_lab.noise.sums import ClosedSum, Tally

LEAST_SHOCKS = 3  # a product rule is quick enough for fewer
LEAST_OUTCOMES = 1024  # of finite shocks; fewer are summed one by one
MAX_ORDERED, MAX_PRIZED = 24, 8  # shocks with one order statistic, and with terms for each shock in each rank
MAX_TOTAL = 512  # points of a tally
MAX_GRADES = 32  # values of one entry of a tally
SCORING_SWITCHES = 4  # the first so many are tried as a tally's points
_FAILURES = (RuntimeError, ValueError, IndexError, ArithmeticError)  # of a utility at an outcome that cannot occur


def find_summary(probes: Probes, part: BranchProbes) -> tuple[Summarise, tuple[Anchors, Anchors]] | None:
    """The simplest form that holds at every probe, with anchors for the solver and for the judge."""
    if not LEAST_SHOCKS <= part.entries <= MAX_SURVEYED:
        return None
    for form in itertools.chain(_closed_sums(part), _tallies(part), _rankings(probes, part)):
        with contextlib.suppress(*_FAILURES):
            first = form(*probes.spread[0])
            anchors = anchors_of(first, seed=0)
            if holds(first, anchors, seed=0) and all(holds(form(*x), anchors, seed=1) for x in probes.spread[1:]):
                return form, (anchors, anchors_of(first, seed=1))
    return None


def _closed_sums(part: BranchProbes) -> Iterator[Summarise]:
    block, *others = part.blocks
    if others or type(block) not in (D.Poisson, D.Gamma, D.Chi2, D.Exponential):
        return
    if type(block) is D.Poisson or all(_is_level(branch.blocks[0].rate) for branch in part.branches):
        yield from (functools.partial(ClosedSum, additive=additive) for additive in (False, True))


def _is_level(values: Tensor) -> bool:
    return bool((values == values.reshape(-1)[:1]).all())


def _tallies(part: BranchProbes) -> Iterator[Summarise]:
    block, *others = part.blocks
    if others or type(block) not in (D.Bernoulli, D.Binomial, D.Categorical):
        return
    if type(block) is D.Binomial and not (_is_level(block.total_count) and part.is_fixed(0, lambda x: x.total_count)):
        return
    values = counts.listed_masses(block)[0]
    if len(values) > MAX_GRADES or len(values) ** part.entries < LEAST_OUTCOMES:
        return
    plain = values[:, None].expand(-1, part.entries)
    for gains in itertools.chain([0 * plain, plain], _gains_of_switches(part, values)):
        if (points := _in_whole_points(gains)) is not None:
            yield from (Tally.of(values, points, additive) for additive in (False, True))


def _gains_of_switches(part: BranchProbes, values: Tensor) -> Iterator[Tensor]:
    """[values, entries] how each value of each entry moves a switch, as it does a weighted quota."""
    branch, payoffs, alone = part.branches[0], part.payoffs[0], torch.eye(part.entries)
    outcomes = (values[0] + (values - values[0])[:, None, None] * alone).flatten(0, 1)

    def switches(y: Tensor) -> Tensor:
        return payoffs.switches(branch.assemble([y.reshape(part.blocks[0].batch_shape)]), range(SCORING_SWITCHES))

    yield from payoffs.map_rows(switches, outcomes).T.unflatten(1, (len(values), -1))


def _in_whole_points(gains: Tensor) -> Tensor | None:
    """The gains [values, entries] as multiples of a common unit, if their total stays small."""
    gains = gains - gains.amin(0)
    if not gains.isfinite().all():
        return None
    shares = (gains / gains.amax()).nan_to_num(0.0)
    units = math.lcm(*(Fraction(x).limit_denominator(MAX_TOTAL).denominator for x in shares.unique().tolist()))
    points = min(units, MAX_TOTAL) * shares
    is_whole = (points - points.round()).abs().max() < MISFIT * MAX_TOTAL
    return points.round().long() if is_whole and points.amax(0).sum() <= MAX_TOTAL else None


def _rankings(probes: Probes, part: BranchProbes) -> Iterator[Summarise]:
    size = part.entries
    if not (part.continuous == size <= MAX_ORDERED and part.switches):
        return
    if not all(_has_distribution(part, position) for position in range(len(part.blocks))):
        return
    for rescaled in _rescalings(part):
        summaries = [Ranking(None, Terms.CONSTANT, rescaled)(*probe) for probe in probes.spread]
        ends = tuple(side for side in (0, 1) if not all(_are_one_end(x.ends(side), size) for x in summaries))
        inner = range(1, size - 1) if size <= MAX_PRIZED else [(size - 1) // 2]
        for terms in Terms if size <= MAX_PRIZED else (Terms.CONSTANT, Terms.SHOCKS):
            yield from (Ranking(place, terms, rescaled, ends) for place in (None, 0, size - 1, *inner))


def _are_one_end(ends: Tensor, size: int) -> bool:
    return not len(ends) or (len(ends) == size and _is_level(ends))


def _has_distribution(part: BranchProbes, position: int) -> bool:
    """Whether a block has a distribution function with derivatives. Torch's gamma has none in its shape."""

    def has_one(law: Any) -> bool:
        return has_one(law.base_dist) if isinstance(law, D.TransformedDistribution) else states(law, "cdf")

    def shape(law: Any) -> Tensor:
        return shape(law.base_dist) if isinstance(law, D.TransformedDistribution) else law.concentration

    block = part.blocks[position]
    is_gamma = isinstance(getattr(block, "base_dist", block), D.Gamma)
    return has_one(block) and (not is_gamma or part.is_fixed(position, shape))


def _rescalings(part: BranchProbes) -> list[bool]:
    """Whether what is ranked differs from the shocks, as it does unless it ties where they do. None if nothing is."""
    level = typical_value(part.blocks[0]).mean()
    ties = [branch.assemble([level.expand(block.batch_shape) for block in branch.blocks]) for branch in part.branches]
    rows = [payoffs.ranked(tie, part.entries) for payoffs, tie in zip(part.payoffs, ties, strict=True)]
    if any(row is None for row in rows):  # They may still be compared in pairs.
        return [False] if (part.payoffs[0].switches(ties[0]) == 0).any() else []
    return [not all(_is_level(row) for row in rows if row is not None)]
