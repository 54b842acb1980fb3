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
from contract_lab.noise.convolution import Convolved
from contract_lab.noise.coordinates import typical_value
from contract_lab.noise.laws import states
from contract_lab.noise.probes import MAX_SURVEYED, BranchProbes, Probes
from contract_lab.noise.ranks import Ranking, Terms
from contract_lab.noise.summaries import MISFIT, Anchors, Summarise, anchors_of, flat_outcome, holds
from contract_lab.noise.sums import GammaSum, PoissonSum, Tally

LEAST_SHOCKS = 3  # a product rule is quick enough for fewer
LEAST_OUTCOMES = 1024  # of finite shocks; fewer are summed one by one
MAX_ORDERED, MAX_PRIZED = 24, 8  # shocks with one order statistic, and with terms for each shock in each rank
MAX_TOTAL = 512  # points of a tally
MAX_GRADES = 32  # values of one entry of a tally
MAX_CONVOLVED = 64  # shocks, each of which adds an axis's worth of nodes to the kernel
SCORING_SWITCHES = 4  # the first so many are tried as a weighted sum
WEIGHT_DIGITS = 12  # kept of a measured weight, so that like shocks stay alike and share their work
_SUMS = {D.Poisson: PoissonSum, D.Gamma: GammaSum, D.Chi2: GammaSum, D.Exponential: GammaSum}
_FAILURES = (RuntimeError, ValueError, IndexError, ArithmeticError)  # of a utility at an outcome that cannot occur


def find_summary(probes: Probes, part: BranchProbes) -> tuple[Summarise, tuple[Anchors, Anchors]] | None:
    """The simplest form that holds at every probe, with anchors for the solver and for the judge."""
    if not LEAST_SHOCKS <= part.entries <= MAX_SURVEYED:
        return None
    for form in itertools.chain(_closed_sums(part), _tallies(part), _rankings(probes, part), _convolutions(part)):
        with contextlib.suppress(*_FAILURES):
            first = form(*probes.spread[0])
            anchors = anchors_of(first, seed=0)
            if holds(first, anchors, seed=0) and all(holds(form(*x), anchors, seed=1) for x in probes.spread[1:]):
                return form, (anchors, anchors_of(first, seed=1))
    return None


def _closed_sums(part: BranchProbes) -> Iterator[Summarise]:
    block, *others = part.blocks
    if others or type(block) not in _SUMS:
        return
    if type(block) is D.Poisson or all(_is_level(branch.blocks[0].rate) for branch in part.branches):
        for additive in (False, True):
            yield functools.partial(_SUMS[type(block)], weights=torch.ones(part.entries), additive=additive)


def _convolutions(part: BranchProbes) -> Iterator[Summarise]:
    """Only for kinked utilities, which a sample is slow to follow. A frame turns normal shocks more cheaply."""
    if not (part.continuous == part.entries <= MAX_CONVOLVED and part.switches):
        return
    if all(type(block) is D.Normal for block in part.blocks):
        return
    typical = torch.cat([typical_value(block).reshape(-1) for block in part.blocks])
    steps = typical.abs().mean() * torch.eye(part.entries)
    heights = _first_switches(part, torch.cat([typical[None], typical + steps]))
    for slopes in (heights[1:] - heights[0]).T:
        if (slopes != 0).sum() >= LEAST_SHOCKS and slopes.isfinite().all():
            weights = (slopes / slopes[slopes.abs().argmax()]).round(decimals=WEIGHT_DIGITS)
            yield from (functools.partial(Convolved, weights=weights, additive=additive) for additive in (False, True))


def _first_switches(part: BranchProbes, ys: Tensor) -> Tensor:
    """[outcomes, SCORING_SWITCHES] at the outcomes ys [outcomes, entries]."""
    branch, payoffs = part.branches[0], part.payoffs[0]
    return payoffs.map_rows(lambda y: payoffs.switches(flat_outcome(branch, y), range(SCORING_SWITCHES)), ys)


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
    outcomes = (values[0] + (values - values[0])[:, None, None] * torch.eye(part.entries)).flatten(0, 1)
    yield from _first_switches(part, outcomes).T.unflatten(1, (len(values), -1))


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
    stated = tuple(_has_distribution(part, position) for position in range(len(part.blocks)))
    if size > MAX_PRIZED and not all(stated):  # Each node would integrate size^2 tails.
        return
    for rescaled in _rescalings(part):
        summaries = [Ranking(None, Terms.CONSTANT, rescaled, stated)(*probe) for probe in probes.spread]
        ends = tuple(side for side in (0, 1) if not all(x.ends_together(side) for x in summaries))
        for terms in Terms if size <= MAX_PRIZED else (Terms.CONSTANT, Terms.SHOCKS):
            yield from (
                Ranking(place, terms, rescaled, stated, ends) for place in (None, 0, size - 1, *range(1, size - 1))
            )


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
    if any(row is None for row in rows):  # They may still be compared in pairs, or each with one threshold.
        heights, repeats = part.payoffs[0].switches(ties[0]).unique(return_counts=True)
        return [False] if ((heights == 0) | (repeats >= part.entries)).any() else []
    return [not all(_is_level(row) for row in rows if row is not None)]
