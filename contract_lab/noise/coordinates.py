"""A branch of a law as independent factors, each of which a rule can give an axis of its own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.noise import counts
from contract_lab.noise.applied_laws import Empirical
from contract_lab.noise.branches import Branch, block_shape, is_continuous
from contract_lab.noise.families import Family, family_of
from contract_lab.noise.laws import entry_of

State = list[Tensor]  # a value of each factor


class Factor:
    def typical(self, score: float) -> Tensor:
        """A value about as unusual as a standard normal at `score`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Continuous(Factor):
    family: Family

    def typical(self, score: float) -> Tensor:
        return self.family.outcome(torch.tensor(math.tanh(score / 2) if self.family.standard.hard else score))

    def end(self, side: int, share: float = 1.0) -> Tensor:
        """The value at the lower (-1) or upper (1) end of the rule's reach, or `share` of the way there."""
        standard = self.family.standard
        z = standard.lower if side < 0 else standard.upper
        return self.family.outcome(torch.as_tensor(z if standard.hard else share * z))


@dataclass(frozen=True)
class Count(Factor):
    law: Any
    index: int

    def window(self, reach: Tensor | float, unknown: Tensor | float) -> tuple[Tensor, Tensor]:
        first, last = counts.window(self.law, reach, unknown)
        return entry_of(first, self.law.batch_shape, self.index), entry_of(last, self.law.batch_shape, self.index)

    def mass(self, x: Tensor) -> Tensor:
        return entry_of(counts.mass(self.law, x.expand(self.law.batch_shape)), self.law.batch_shape, self.index)

    def typical(self, score: float) -> Tensor:
        first, last = self.window(0.25, 8.0)
        return (first + (last - first) * _share(score)).floor()


@dataclass(frozen=True)
class Finite(Factor):
    values: Tensor  # [K, ...]
    masses: Tensor  # [K]

    def typical(self, score: float) -> Tensor:
        return self.values[int(len(self.values) * _share(score))]


class Listed(Factor):
    """Outcomes that depend on no decision, and so can be rows of a rule's table. A row ends in its weight."""

    def rows(self, most: float = math.inf) -> Tensor:
        """All the rows, or about `most` that stand for them."""
        raise NotImplementedError

    def weigh(self, row: Tensor) -> Tensor:
        return row[-1]


@dataclass(frozen=True)
class Sample(Listed):
    law: Empirical

    def rows(self, most: float = math.inf) -> Tensor:
        sample, chances = (x.cpu() for x in self.law.listed())
        distinct, position = sample.unique(dim=0, return_inverse=True)
        chances = chances.new_zeros(len(distinct)).index_add(0, position, chances)
        rows = torch.cat([distinct, chances[:, None]], 1)[chances > 0]
        if len(rows) <= most:
            return rows
        groups = rows.tensor_split(int(most))
        if sample.shape[1] > 1:
            return torch.stack([torch.cat([x[len(x) // 2, :-1], x[:, -1].sum()[None]]) for x in groups])
        return torch.stack([torch.stack([x[:, 0] @ x[:, 1] / x[:, 1].sum(), x[:, 1].sum()]) for x in groups])

    def typical(self, score: float) -> Tensor:
        row = self.law.data[int(len(self.law.data) * _share(score))]
        return row.double() if isinstance(row, Tensor) else torch.tensor(row)


@dataclass(frozen=True)
class Tallies(Listed):
    """The ways to share a multinomial law's trials among its categories; the weight is the log of their number."""

    law: Any

    def rows(self, most: float = math.inf) -> Tensor:
        trials, size = int(self.law.total_count), self.law.event_shape[0]
        step = next(s for s in itertools.count(1) if math.comb(trials // s + size - 1, size - 1) <= max(most, size))
        bars = np.array(list(itertools.combinations(range(trials // step + size - 1), size - 1)))
        tallies = step * (np.diff(bars, axis=1, prepend=-1, append=trials // step + size - 1) - 1)
        tallies[np.arange(len(tallies)), tallies.argmax(1)] += trials % step
        x = torch.from_numpy(tallies).double()
        ways = math.lgamma(trials + 1) - torch.lgamma(x + 1).sum(1, keepdim=True) + (size - 1) * math.log(step)
        return torch.cat([x, ways], 1)

    def weigh(self, row: Tensor) -> Tensor:
        leading, logarithm = counts.split_powers(list(zip(self.law.probs, row[:-1], strict=True)))
        return leading * counts.quick_exp(logarithm + row[-1])

    def typical(self, score: float) -> Tensor:
        size = self.law.event_shape[0]
        even, left = divmod(int(self.law.total_count), size)
        return even + left * (torch.arange(size) == int(size * _share(score))).double()


@dataclass(frozen=True)
class Remainder(Factor):
    """Standard normal entries in which the utilities are affine."""

    size: int

    def typical(self, score: float) -> Tensor:
        return score * torch.cos(1 + score * torch.arange(self.size))


@dataclass(frozen=True)
class Coordinates:
    factors: list[Factor]
    outcome: Callable[[Sequence[Tensor]], Tensor]

    def centre(self) -> State:
        return [factor.typical(0.0) for factor in self.factors]

    @property
    def continuous(self) -> list[int]:
        return [i for i, factor in enumerate(self.factors) if isinstance(factor, Continuous)]


def factors_of(block: Any, tabled: bool, family: Callable[[Any], Family] = family_of) -> list[Factor]:
    """`tabled` says that no empirical sample depends on a decision or a parameter."""
    entries = range(block.batch_shape.numel())
    if isinstance(block, Empirical):
        return [Sample(block) if tabled else Finite(*block.listed())]
    if isinstance(block, D.Multinomial):
        return [Tallies(block)]
    if is_continuous(block):
        whole = family(block)
        return [Continuous(whole.entry(block.batch_shape, i)) for i in entries]
    if is_listable(block):
        values, masses = counts.listed_masses(block)
        return [Finite(values, masses.reshape(len(values), -1)[:, i]) for i in entries]
    return [Count(block, i) for i in entries]


def is_listable(block: Any) -> bool:
    """A binomial law could be, but its number of trials may differ between lanes."""
    return block.has_enumerate_support and not isinstance(block, D.Binomial)


def coordinates_of(branch: Branch, tabled: bool, family: Callable[[Any], Family] = family_of) -> Coordinates:
    groups = [factors_of(block, tabled, family) for block in branch.blocks]

    def outcome(state: Sequence[Tensor]) -> Tensor:
        values = iter(state)
        return branch.assemble(
            [gathered(b, values, len(group)) for b, group in zip(branch.blocks, groups, strict=True)]
        )

    return Coordinates([factor for group in groups for factor in group], outcome)


def typical_value(block: Any) -> Tensor:
    """Off the block's centre, where models are often degenerate."""
    if is_continuous(block):
        wobble = 0.6 * torch.cos(1 + 2.4 * torch.arange(block.batch_shape.numel()))
        return family_of(block).outcome(wobble.reshape(block.batch_shape))
    factors = factors_of(block, tabled=True)
    return gathered(block, (factor.typical(1.0) for factor in factors), len(factors))


def typical_outcome(branch: Branch) -> Tensor:
    return branch.assemble([typical_value(block) for block in branch.blocks])


def gathered(block: Any, values: Any, count: int) -> Tensor:
    """The block's value, from the next `count` values of factors."""
    own = list(itertools.islice(values, count))
    return (own[0] if count == 1 else torch.stack([x.reshape(-1) for x in own])).reshape(block_shape(block))


def _share(score: float) -> float:
    return min(0.5 * math.erfc(-score / 2**0.5), 1 - 1e-9)
