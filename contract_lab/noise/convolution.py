"""A sum of independent continuous shocks of any laws, whose density is a cosine series.

The sum's characteristic function is the product of the shocks' own, each of which is a quadrature over one axis. On a
window that holds the sum's mass it gives the series' coefficients (Fang and Oosterlee 2008). A node of this rule is one
frequency, and adds the integral of the outputs against that cosine.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.noise.families import Family, compact_family
from contract_lab.noise.probes import Probe
from contract_lab.noise.quadrature import LAST_ALLOWANCE, Quadrature
from contract_lab.noise.rules import Integrand, Outputs, Rule
from contract_lab.noise.summaries import Summarise, Summarised
from contract_lab.noise.sums import Summed
from contract_lab.noise.switches import Payoffs
from contract_lab.numerics.points import unit_nodes

SHOCK_NODES = 28  # on the axis of a normal shock
SHOCK_REACH = 0.3  # of the way from 1e-5 of the mass in each tail to 1e-15, which leaves about 1e-8
DEVIATIONS = 5.5  # of the sum on each side of the window, beyond which a normal law has 2e-8
DEEPER = 1.4  # by which nodes and frequencies grow from one depth to the next
LAST_TERM = 1e-7  # what the first frequency that is left out may add to a chance
MAX_FREQUENCIES = 128  # a sum that needs more has a heavy tail, and is left to a sample
SURVEY_DEPTH = 3  # at which the frequencies are counted, so that no error of a shock's own axis passes for one
LAST_LEVEL = 1  # a finer rule takes longer to trace than a sample does to solve


class Convolved(Summed):
    """`law` is uniform on the window. Each depth has more nodes for a shock, and a window that reaches further."""

    def __init__(self, law: Any, payoffs: Payoffs, weights: Tensor, additive: bool, depth: int = 0) -> None:
        super().__init__(law, payoffs, weights, additive)
        axes = [_axis(compact_family(block), block.batch_shape, depth) for block in self.branch.blocks]
        self.means = torch.cat([(masses * values).sum(0) for values, masses in axes])
        self.base = self.means.detach()
        parts = zip(axes, self.base.split(self.sizes), weights.split(self.sizes), strict=True)
        self.gaps = [(weight * (values - base), masses) for (values, masses), base, weight in parts]
        # Any window that holds the mass gives the same expectation, so it needs no derivatives.
        self.unit = torch.cat([(masses * gaps * gaps).sum(0) for gaps, masses in self.gaps]).sum().detach().sqrt()
        self.below, self.above = (self._reach(side, depth).detach() for side in (-1.0, 1.0))
        centre = self.statistic(self.base)
        self.law = D.Uniform(centre - self.below, centre + self.above, validate_args=False)

    def _reach(self, side: float, depth: int) -> Tensor:
        """A sum lies far out if many shocks do a little, or one does a lot. It never passes what all can do."""
        furthest = torch.cat([torch.maximum(side * gaps[0], side * gaps[-1]) for gaps, _ in self.gaps])
        return torch.minimum(torch.hypot(self.unit * (DEVIATIONS + depth / 2), furthest.amax()), furthest.sum())

    def coefficient(self, index: Tensor) -> Tensor:
        """The expectation of cos(index pi u), where u runs from 0 to 1 across the window."""
        frequency = index * (math.pi / (self.below + self.above))
        real, imaginary = torch.cos(frequency * self.below), torch.sin(frequency * self.below)
        for gaps, masses in self.gaps:
            angles = frequency * gaps
            for cosine, sine in zip((masses * angles.cos()).sum(0), (masses * angles.sin()).sum(0), strict=True):
                real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
        return real


def _axis(family: Family, shape: torch.Size, depth: int) -> tuple[Tensor, Tensor]:
    """Values and masses [nodes, entries] of a block, from one end to the other."""
    standard = family.standard
    ends = [standard.even(end) + torch.zeros(shape) for end in (standard.lower, standard.upper)]
    if standard.near is not None:
        share = min(1.0, SHOCK_REACH * (1 + depth / 2))
        ends = [far + (1 - share) * (standard.even(near) - far) for near, far in zip(standard.near, ends, strict=True)]
    edges = [ends[0], *(standard.even(kink) for kink in standard.kinks), ends[1]]
    count = SHOCK_NODES * max(1.0, standard.effort) * DEEPER**depth / (len(edges) - 1) ** 0.5
    unit = unit_nodes(round(count), standard.hard or bool(standard.kinks)).to(torch.get_default_device())
    point, weight = unit.T.reshape(2, -1, *[1] * len(shape))
    panels = [(start, end - start) for start, end in itertools.pairwise(edges)]
    z, density = standard.spaced(torch.cat([start + width * point for start, width in panels]))
    masses = (torch.cat([width * weight for _, width in panels]) * density).reshape(len(z), -1)
    return family.outcome(z).reshape(len(z), -1), masses / masses.sum(0)


def frequencies_needed(form: Summarise, probe: Probe) -> int | None:
    """A jump's share of a cosine falls as 1 / index. None if the series converges too slowly."""
    summary, index = form(*probe, depth=SURVEY_DEPTH), torch.arange(1.0, 1.25 * MAX_FREQUENCIES)
    assert isinstance(summary, Convolved)
    terms = probe.payoffs.map_rows(summary.coefficient, index).abs() / index
    count = 1 + int(torch.where(terms <= LAST_TERM, 0, index).max())
    return count if count <= MAX_FREQUENCIES else None


@dataclass(frozen=True, eq=False)
class Convolution(Summarised):
    """`inner` integrates over the window, in panels between the switches' roots. All its nodes serve each frequency."""

    inner: Quadrature
    frequencies: int

    @property
    def allowance(self) -> float:
        return LAST_ALLOWANCE * self.inner.crn.tolerance

    @property
    def numbers_per_node(self) -> int:
        return SHOCK_NODES * super().numbers_per_node // 4  # They pass through few operations, with few temporaries.

    def refined(self) -> Rule | None:
        return super().refined() if self.level < LAST_LEVEL else self.fallback()

    def coarse(self) -> Self:
        return replace(self, rough=True)

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        count = self.frequencies * DEEPER ** (self.level + level + self.apart) / (2 if self.rough else 1)
        return torch.arange(math.ceil(count), dtype=torch.float64, device="cpu")[:, None]

    def integrand(self, law: Any, payoffs: Payoffs, outputs: Outputs) -> Integrand:
        summary = self.summarise(law, payoffs, depth=self.level + self.apart)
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
        level, angles = weights @ along, math.pi * (sums - window.low) / (window.high - window.low)
        swings = 2 * weights[:, None] * (along - level)

        def at_node(node: Tensor) -> tuple[Tensor, Tensor]:
            is_first = (node[0] == 0).double()
            return is_first * level + summary.coefficient(node[0]) * (torch.cos(node[0] * angles) @ swings), is_first

        return at_node
