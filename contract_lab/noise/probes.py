"""A model's noise and payoffs at a few points, and what they have in common."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from contract_lab.noise.applied_laws import Empirical
from contract_lab.noise.branches import Branch, branches_of, is_continuous
from contract_lab.noise.coordinates import (
    coordinates_of,
    typical_outcome,
)
from contract_lab.noise.families import Family, family_of, sampled_family
from contract_lab.noise.laws import shape_of
from contract_lab.noise.survey import Survey, View
from contract_lab.noise.switches import Payoffs

MAX_SURVEYED = 128  # entries of the noise whose switches and directions are looked for


class Probe(NamedTuple):
    """The noise and the payoffs at one action and contract."""

    law: Any
    payoffs: Payoffs

    def tells_all(self) -> bool:
        """Whether the rule is the same wherever else one looks: smooth payoffs of one outcome of a fixed standard."""
        branch, *others = branches_of(self.law)
        if others or len(branch.blocks) != 1 or shape_of(self.law).numel() != 1 or not is_continuous(branch.blocks[0]):
            return False
        fixed = family_of(branch.blocks[0]).standard.quantile is not None
        return fixed and not self.payoffs.may_switch(typical_outcome(branch))


@dataclass(frozen=True)
class Probes:
    """`spread` starts with a typical point, the same with another action, and the same with another contract."""

    spread: list[Probe]
    blank: Any  # the law when every action, contract and parameter is NaN; None if it cannot be built
    device: torch.device


@dataclass(frozen=True)
class BranchProbes:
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

    @functools.cached_property
    def as_sampled(self) -> Survey:
        return self.survey(lambda branch, _: coordinates_of(branch, self.tabled, sampled_family), True)

    def survey(self, coordinates: Callable[[Branch, Payoffs], Any], switches: bool) -> Survey:
        views = [View(coordinates(self.branches[i], x), x, i) for i, x in enumerate(self.payoffs)]
        return Survey.of(views) if switches else Survey(views, torch.zeros(len(views[0].coordinates.factors), 0))


def by_branch(probes: Probes) -> list[BranchProbes]:
    branches = [branches_of(probe.law) for probe in probes.spread]
    blank = [None] * len(branches[0]) if probes.blank is None else branches_of(probes.blank)
    payoffs = [probe.payoffs for probe in probes.spread]
    return [BranchProbes(list(own), payoffs, x) for x, *own in zip(blank, *branches, strict=True)]


def window_size(windows: list[tuple[Tensor, Tensor]], limit: int) -> int:
    """The widest. Those beyond the limit are far from any answer, or else are left to refinement."""
    sizes = [float((last - first + 1).nan_to_num(1.0).max()) for first, last in windows]
    return math.ceil(max((size for size in sizes if size <= limit), default=limit))
