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
from contract_lab.noise.rules import Placer, Rule
from contract_lab.noise.summaries import TRIALS, Summary
from contract_lab.noise.switches import Payoffs

POOL = 32  # outcomes drawn for each term, of which those with the commonest total may be anchors


class Summed(Summary):
    """The statistic is weights @ y, in which the largest weight is 1. If `additive`, the shocks are terms."""

    means: Tensor
    base: Tensor  # an outcome near the means, around which the anchors lie
    unit: Tensor  # their distance from it

    def __init__(self, law: Any, payoffs: Payoffs, weights: Tensor, additive: bool) -> None:
        super().__init__(law, payoffs)
        self.weights, self.additive = weights, additive
        self.lead = torch.eye(self.size)[weights.argmax()]  # the entry that carries the sum

    def anchor(self, points: Tensor) -> Tensor:
        return self.base + self.unit * points

    def possible_anchors(self, generator: np.random.Generator) -> Tensor:
        return torch.eye(self.size) - self.weights[:, None] * self.lead

    def trials(self, generator: np.random.Generator) -> Tensor:
        return self.shocks(self.trial_scores(generator))

    def statistic(self, y: Tensor) -> Tensor:
        return self.weights @ y

    def path(self, s: Tensor) -> Tensor:
        return s * self.lead

    def terms(self, y: Tensor) -> Tensor:
        one = torch.ones_like(y[..., :1])
        return torch.cat([one, (y - self.base) / self.unit], -1) if self.additive else one

    def weighed(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weights, weights.sum() * self.terms(self.means)


class GammaSum(Summed):
    """Gammas of one rate add up to a gamma."""

    def __init__(self, law: Any, payoffs: Payoffs, weights: Tensor, additive: bool, depth: int = 0) -> None:
        super().__init__(law, payoffs, weights, additive)
        (block,) = self.branch.blocks
        self.law = D.Gamma(getattr(block, "concentration", torch.ones(self.size)).sum(), block.rate.reshape(-1)[0])
        self.means = block.mean.reshape(-1)
        self.base, self.unit = self.means.detach(), self.means.detach()[0]


class PoissonSum(Summed):
    """Poisson counts add up to a Poisson count."""

    def __init__(self, law: Any, payoffs: Payoffs, weights: Tensor, additive: bool, depth: int = 0) -> None:
        super().__init__(law, payoffs, weights, additive)
        self.means = self.branch.blocks[0].rate.reshape(-1)
        self.law = D.Poisson(self.means.sum())
        self.base, self.unit = self.means.detach().floor() + 1, torch.ones(())

    def trials(self, generator: np.random.Generator) -> Tensor:
        return (self.means + (self.means.sqrt() + 0.5) * self.trial_scores(generator)).round().clamp_min(0)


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

    def __call__(self, law: Any, payoffs: Payoffs, depth: int = 0) -> Tallied:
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
