"""Independent shocks that are read through their sum, whose law is known or is a convolution on whole numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D
from torch.nn.functional import pad

from contract_lab.noise import counts
from contract_lab.noise.families import family_of
from contract_lab.noise.rules import Placer, Rule
from contract_lab.noise.summaries import TRIALS, Summary
from contract_lab.noise.switches import Payoffs

POOL = 32  # outcomes drawn for each term, of which those with the commonest total may be anchors


class ClosedSum(Summary):
    """Poisson counts, or gammas of one rate, whose sum has a law of the same kind. The terms are the shocks."""

    def __init__(self, law: Any, payoffs: Payoffs, additive: bool) -> None:
        super().__init__(law, payoffs)
        (self.block,), self.additive = self.branch.blocks, additive
        self.whole = isinstance(self.block, D.Poisson)
        rate = self.block.rate.reshape(-1)
        if self.whole:
            self.law = D.Poisson(rate.sum())
        else:
            self.law = D.Gamma(getattr(self.block, "concentration", torch.ones_like(rate)).sum(), rate[0])
        self.means, total = self.block.mean.reshape(-1), self.law.mean.detach()
        self.unit = total.floor() + 1 if self.whole else total

    def anchor(self, points: Tensor) -> Tensor:
        return self.unit * points

    def possible_anchors(self, generator: np.random.Generator) -> Tensor:
        return torch.eye(self.size)

    def trials(self, generator: np.random.Generator) -> Tensor:
        own, common = torch.tensor(generator.normal(size=(2, TRIALS, self.size)))
        scores = torch.linspace(0.3, 2.0, TRIALS)[:, None] * own + common[:, :1]
        if self.whole:
            return (self.means + (self.means.sqrt() + 0.5) * scores).round().clamp_min(0)
        return family_of(self.block).outcome(scores.reshape(-1, *self.block.batch_shape)).flatten(1)

    def statistic(self, y: Tensor) -> Tensor:
        return y.sum()

    def path(self, s: Tensor) -> Tensor:
        return pad(s.reshape(1), (0, self.size - 1))

    def terms(self, y: Tensor) -> Tensor:
        return y / self.unit if self.additive else torch.ones_like(y[..., :1])

    def weighed(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weights, weights.sum() * self.terms(self.means)


@dataclass(frozen=True, eq=False)
class Tally:
    """Each of a block's entries scores whole points by its value, and the statistic is their total."""

    values: Tensor  # [values] that an entry can take
    points: Tensor  # [values, entries], of which each entry's least is 0
    totals: Tensor  # [totals] that can be reached, in order
    examples: Tensor  # [totals, entries] an outcome with each total
    additive: bool  # whether the outputs may also add any function of each entry

    @classmethod
    def of(cls, values: Tensor, points: Tensor, additive: bool) -> Tally:
        reached: dict[int, list[float]] = {0: []}
        for own in points.T.tolist():
            scored = list(zip(own, values.tolist(), strict=True))
            reached = {total + gain: [*example, value] for total, example in reached.items() for gain, value in scored}
        totals = sorted(reached)
        return cls(values, points, torch.tensor(totals), torch.tensor([reached[total] for total in totals]), additive)

    def __call__(self, law: Any, payoffs: Payoffs) -> Tallied:
        return Tallied(law, payoffs, self)


class Tallied(Summary):
    """`law` is that of the total's position in `totals`. The terms say which value each entry has."""

    def __init__(self, law: Any, payoffs: Payoffs, form: Tally) -> None:
        super().__init__(law, payoffs)
        self.form, (block,) = form, self.branch.blocks
        self.masses = counts.listed_masses(block)[1].reshape(form.points.shape)
        chances = torch.ones(1)
        for masses, points in zip(self.masses.T, form.points.T.tolist(), strict=True):
            shifted = [pad(chances, (gain, max(points) - gain)) for gain in points]
            chances = masses @ torch.stack(shifted)
        self.law = _Positions(chances[form.totals])

    def possible_anchors(self, generator: np.random.Generator) -> Tensor:
        if not self.form.additive:
            return self.form.examples[:1]
        picks = torch.tensor(generator.integers(len(self.form.values), size=(POOL * self.masses.numel(), self.size)))
        totals = self.form.points.gather(0, picks).sum(1)
        return self.form.values[picks[totals == totals.mode().values][: 2 * self.masses.numel()]]

    def trials(self, generator: np.random.Generator) -> Tensor:
        """From nearly all entries at their first value to nearly all at their last."""
        shares = torch.tensor(generator.random((TRIALS, self.size)))
        tilted = torch.sigmoid(torch.logit(shares) + torch.linspace(-2, 2, TRIALS)[:, None].sinh())
        return self.form.values[(tilted * len(self.form.values)).long()]

    def statistic(self, y: Tensor) -> Tensor:
        return ((self._indicators(y) * self.form.points).sum() > self.form.totals).sum()

    def path(self, s: Tensor) -> Tensor:
        return self.form.examples.index_select(0, s.reshape(1))[0]

    def _indicators(self, y: Tensor) -> Tensor:
        """[..., values, entries]."""
        return (y[..., None, :] == self.form.values[:, None]).double()

    def _terms(self, indicators: Tensor) -> Tensor:
        one = torch.ones_like(indicators[..., 0, :1])
        return torch.cat([one, indicators[..., 1:, :].flatten(-2)], -1) if self.form.additive else one

    def terms(self, y: Tensor) -> Tensor:
        return self._terms(self._indicators(y))

    def weighed(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weights, self._terms(self.masses)


class _Positions(D.Distribution):
    """As `Categorical`, which would clamp its chances and lose their derivatives at 0."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, chances: Tensor) -> None:
        self.chances = chances
        super().__init__(validate_args=False)


class EveryTotal(Rule):
    """All the totals of a tally, in one node."""

    def placer(self, law: Any, payoffs: Payoffs) -> Placer:
        return lambda node: (torch.arange(len(law.chances)), law.chances)
