"""A sum of independent continuous shocks of any laws, whose density is a cosine series.

The sum's characteristic function is the product of the shocks' own, each of which is a quadrature over one axis. On a
window that holds the sum's mass it gives the series' coefficients, as in the COS method. A node of this rule is one
frequency, and adds the integral of the outputs against that cosine.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.noise.families import Family, compact_family
from contract_lab.noise.probes import Probe
from contract_lab.noise.quadrature import LAST_ALLOWANCE, Quadrature
from contract_lab.noise.rules import Integrand, Outputs, Rule
from contract_lab.noise.summaries import Summarised
from contract_lab.noise.sums import Summed
from contract_lab.noise.switches import Payoffs
from contract_lab.numerics.points import unit_nodes

SHOCK_NODES = (28, 40, 56, 80, 112)  # on the axis of a normal shock; the last stands for the truth in choosing one
SHOCK_REACH = 0.3  # of the way from 1e-5 of the mass in each tail to 1e-15, which leaves about 1e-8
DEVIATIONS = 5.5  # of the sum on each side of the window, beyond which a normal law has 2e-8
WINDOW_STEP = 0.4713  # of the sum's deviation at most; not round, so that no bound or answer lies on a step
DEEPER = 1.4  # by which nodes and frequencies grow from one depth to the next
LAST_TERM = 1e-7  # what a frequency that is damped or left out may add to a chance
ALIASED_TERM = 3e-6  # and what the error of the shocks' own axes may add at one frequency, where its sign varies
MAX_FREQUENCIES = 128
LARGEST_LAST_TERM = 3e-6  # at that frequency; a sum with more there has a heavy tail, and is left to a sample
# The last frequencies are damped by exp(-FILTER_STRENGTH share^FILTER_ORDER). The corners in the density of a few
# shocks whose supports end then spoil it only close by.
FILTER_STRENGTH, FILTER_ORDER, DAMPED_SHARE = 14.0, 10, 0.35
NO_SPREAD = 1e-6  # the width that stands for 0, where an effort of 0 leaves the sum no spread
LAST_LEVEL = 1  # a finer rule takes longer to trace than a sample does to solve


class Convolved(Summed):
    """`law` is uniform on the window. Each depth has more nodes for a shock, and a window that reaches further."""

    def __init__(
        self, law: Any, payoffs: Payoffs, weights: Tensor, additive: bool, nodes: int = SHOCK_NODES[0], depth: int = 0
    ) -> None:
        super().__init__(law, payoffs, weights, additive)
        axes = [_axis(compact_family(block), block.batch_shape, nodes, depth) for block in self.branch.blocks]
        self.means = torch.cat([(masses * values).sum(0) for values, masses in axes])
        self.base = self.means.detach()
        parts = zip(axes, self.base.split(self.sizes), weights.split(self.sizes), strict=True)
        self.gaps = [(weight * (values - base), masses) for (values, masses), base, weight in parts]
        variance = torch.cat([(masses * gaps * gaps).sum(0) for gaps, masses in self.gaps]).sum().detach()
        self.unit = torch.where(variance > 0, variance.sqrt(), NO_SPREAD)
        # Any window that holds the mass will do. One whose ends lie on a grid stands still, and needs no derivatives.
        centre, step = self.statistic(self.base), WINDOW_STEP * self.unit.log2().floor().exp2()
        low, high = (side * step * ((side * centre + self._reach(side, depth)) / step).ceil() for side in (-1.0, 1.0))
        self.law = D.Uniform(low.detach(), high.detach(), validate_args=False)
        self.below, self.width = centre - self.law.low, self.law.high - self.law.low

    def _reach(self, side: float, depth: int) -> Tensor:
        """A sum lies far out if many shocks do a little, or one does a lot. It never passes what all can do."""
        furthest = torch.cat([torch.maximum(side * gaps[0], side * gaps[-1]) for gaps, _ in self.gaps])
        reach = torch.minimum(torch.hypot(self.unit * (DEVIATIONS + depth / 2), furthest.amax()), furthest.sum())
        return torch.where(reach > 0, reach, self.unit)

    def wave(self, frequency: Tensor) -> tuple[Tensor, Tensor]:
        """The expectations of the cosine and the sine of frequency times the distance from the window's start."""
        real, imaginary = torch.cos(frequency * self.below), torch.sin(frequency * self.below)
        for gaps, masses in self.gaps:
            angles = frequency * gaps
            for cosine, sine in zip((masses * angles.cos()).sum(0), (masses * angles.sin()).sum(0), strict=True):
                real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
        return real, imaginary


def _axis(family: Family, shape: torch.Size, nodes: int, depth: int) -> tuple[Tensor, Tensor]:
    """Values and masses [nodes, entries] of a block, from one end to the other."""
    standard = family.standard
    ends = [standard.even(end) + torch.zeros(shape) for end in (standard.lower, standard.upper)]
    if standard.near is not None:
        share = min(1.0, SHOCK_REACH * (1 + depth / 2))
        ends = [far + (1 - share) * (standard.even(near) - far) for near, far in zip(standard.near, ends, strict=True)]
    edges = [ends[0], *(standard.even(kink) for kink in standard.kinks), ends[1]]
    count = nodes * max(1.0, standard.effort) * DEEPER**depth / (len(edges) - 1) ** 0.5
    unit = unit_nodes(round(count), standard.hard or bool(standard.kinks)).to(torch.get_default_device())
    point, weight = unit.T.reshape(2, -1, *[1] * len(shape))
    panels = [(start, end - start) for start, end in itertools.pairwise(edges)]
    z, density = standard.spaced(torch.cat([start + width * point for start, width in panels]))
    masses = (torch.cat([width * weight for _, width in panels]) * density).reshape(len(z), -1)
    return family.outcome(z).reshape(len(z), -1), masses / masses.sum(0)


class Resolution(NamedTuple):
    frequencies: int
    nodes: int  # on a shock's axis


def resolution_for(form: Callable[..., Any], probe: Probe) -> Resolution | None:
    """None if the window leaves the utilities' domain, or the series converges too slowly.

    A jump's share of a cosine falls as 1 / index.
    """
    index = torch.arange(1.0, MAX_FREQUENCIES)

    def terms(nodes: int) -> Tensor:
        return probe.payoffs.map_rows(lambda k: torch.hypot(*form(*probe, nodes=nodes).wave(k * step)), index) / index

    summary = form(*probe)
    step, ends = math.pi / summary.width, summary.law.low + summary.width * torch.tensor([1e-6, 1.0])
    if not probe.payoffs.map_rows(summary.on_path().outputs, ends).isfinite().all():
        return None
    true = terms(SHOCK_NODES[-1])
    if not true[-MAX_FREQUENCIES // 8 :].max() <= LARGEST_LAST_TERM:
        return None
    count = min(MAX_FREQUENCIES, math.ceil((torch.where(true > LAST_TERM, index, 0).max() + 1) / (1 - DAMPED_SHARE)))
    misses = ((terms(nodes) - true).abs() * _damping(index / count) for nodes in SHOCK_NODES)
    return Resolution(count, next(n for n, miss in zip(SHOCK_NODES, misses, strict=True) if miss.max() <= ALIASED_TERM))


def _damping(share: Tensor) -> Tensor:
    return torch.exp(-FILTER_STRENGTH * share**FILTER_ORDER)


@dataclass(frozen=True, eq=False)
class Convolution(Summarised):
    """`inner` integrates over the window, in panels between the switches' roots. All its nodes serve each frequency."""

    inner: Quadrature
    resolution: Resolution

    @property
    def allowance(self) -> float:
        return LAST_ALLOWANCE * self.inner.crn.tolerance

    @property
    def numbers_per_node(self) -> int:
        return (
            self.resolution.nodes * super().numbers_per_node // 8
        )  # They pass through few operations, with few temporaries.

    def refined(self) -> Rule | None:
        return super().refined() if self.level < LAST_LEVEL else self.fallback()

    def coarse(self) -> Self:
        return replace(self, rough=True)

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        count = self.resolution.frequencies * DEEPER ** (self.level + level + self.apart - 2 * self.rough)
        index = torch.arange(math.ceil(count), dtype=torch.float64, device="cpu")
        return torch.stack([index, _damping(index / count)], 1)

    def integrand(self, law: Any, payoffs: Payoffs, outputs: Outputs) -> Integrand:
        summary = self.summarise(law, payoffs, nodes=self.resolution.nodes, depth=self.level + self.apart)
        assert isinstance(summary, Convolved)
        window = summary.law
        place = self.inner.placer(window, summary.on_path())
        sums, weights = (x[:, 0] for x in payoffs.map_rows(place, self.inner.nodes().to(window.low.device)))
        outputs_at = functools.partial(payoffs.map_rows, lambda y: outputs(summary.outcome(y)))
        path = payoffs.map_rows(summary.path, sums)
        coefficients = self.coefficients(summary, outputs_at)
        along = outputs_at(path) - (summary.terms(path) - summary.terms(summary.means)) @ coefficients
        # The level of the outputs goes with the first cosine alone, so that no error of the rule multiplies it.
        weights = weights / weights.sum()
        level, distances = weights @ along, sums - window.low
        swings = 2 * weights[:, None] * (along - level)

        def at_node(node: Tensor) -> tuple[Tensor, Tensor]:
            index, damping = node.unbind()
            is_first, frequency = (index == 0).double(), index * (math.pi / summary.width)
            swing = torch.cos(frequency * distances) @ swings
            return is_first * level + damping * summary.wave(frequency)[0] * swing, is_first

        return at_node
