"""Many shocks that the utilities read through one number, such as their sum or their least.

Suppose that each output is u(y) = h(s(y)) + terms(y) @ c, for any function h of the statistic s and a few terms whose
expectations are known. Neither h nor c need be stated. At some anchors that share one value of s, the outputs give c.
Along a path on which s takes every value, they then give h. So one axis does the work of all the shocks.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from contract_lab.noise.branches import Branch, branches_of
from contract_lab.noise.families import compact_family
from contract_lab.noise.rules import Fallback, Integrand, Outputs, Rule
from contract_lab.noise.switches import Payoffs

MISFIT = 1e-9  # relative; rounding in the anchors' differences stays far below it
INDEPENDENT = 1e-6  # of its length, by which an anchor's terms must leave the span of the earlier ones
TRIALS = 192  # outcomes at which the outputs are held to their summary
FURTHEST_TRIAL = 5.0  # normal score


class Anchors(NamedTuple):
    """Outcomes that share one value of the statistic, in units that each summary chooses."""

    points: Tensor  # [anchors, entries]
    to_coefficients: Tensor  # [terms, anchors]

    @classmethod
    def among(cls, points: Tensor, terms: Tensor) -> Anchors:
        """As few of the points as span their terms [points, terms], picked by pivoting for a good condition."""
        left, chosen = terms.cpu().numpy().copy(), []
        while (lengths := np.linalg.norm(left, axis=1)).max() > INDEPENDENT:
            chosen.append(int(lengths.argmax()))
            unit = left[chosen[-1]] / lengths.max()
            left -= np.outer(left @ unit, unit)
        return cls(points[chosen], torch.linalg.pinv(terms[chosen]))


class Summary(abc.ABC):
    """A law and its payoffs at one action and contract. y is a flat vector with one entry for each shock."""

    law: Any  # of the one number that is integrated over
    has_path = True  # False where h is 0

    def __init__(self, law: Any, payoffs: Payoffs) -> None:
        self.branch: Branch = branches_of(law)[0]
        self.payoffs = payoffs
        self.sizes = [block.batch_shape.numel() for block in self.branch.blocks]
        self.size = sum(self.sizes)

    def outcome(self, y: Tensor) -> Tensor:
        return flat_outcome(self.branch, y)

    def shocks(self, scores: Tensor) -> Tensor:
        """[..., entries] continuous values about as unusual as standard normals at these scores."""
        values = []
        for block, z in zip(self.branch.blocks, scores.split(self.sizes, -1), strict=True):
            family = compact_family(block)
            z = (torch.tanh(z / 2) if family.standard.hard else z).reshape(scores.shape[:-1] + block.batch_shape)
            values.append(family.outcome(z).reshape(*scores.shape[:-1], -1))
        return torch.cat(values, -1)

    def trial_scores(self, generator: np.random.Generator) -> Tensor:
        """[TRIALS, entries], ever more spread out, and often high or low together."""
        own, common = torch.tensor(generator.normal(size=(2, TRIALS, self.size)))
        scores = torch.linspace(0.3, 2.5, TRIALS)[:, None] * own + 1.5 * common[:, :1]
        return FURTHEST_TRIAL * torch.tanh(scores / FURTHEST_TRIAL)

    def kinks(self) -> Tensor | None:
        """Values of the statistic at which `weighed` is not smooth."""
        return None

    def on_path(self) -> Payoffs:
        """The payoffs as functions of the statistic, whose switches cut its axis."""

        def outputs(s: Tensor) -> Tensor:
            return self.payoffs.outputs(self.outcome(self.path(s))) if self.has_path else s.reshape(1)

        return Payoffs(outputs, self.kinks(), self.payoffs.map_rows)

    def anchor(self, points: Tensor) -> Tensor:
        """y at points in the anchors' units."""
        return points

    @abc.abstractmethod
    def possible_anchors(self, generator: np.random.Generator) -> Tensor:
        """[points, entries] in the anchors' units."""

    @abc.abstractmethod
    def trials(self, generator: np.random.Generator) -> Tensor:
        """[TRIALS, entries] outcomes y, both usual and far out."""

    @abc.abstractmethod
    def statistic(self, y: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def path(self, s: Tensor) -> Tensor:
        """A y whose statistic is s."""

    @abc.abstractmethod
    def terms(self, y: Tensor) -> Tensor:
        """[..., terms] of y [..., entries]. They span a constant, and at an anchor depend on its point alone."""

    @abc.abstractmethod
    def weighed(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """From one node of the rule for `law`: each value's weight as the statistic, and the node's part of E terms."""


Summarise = Callable[..., Summary]  # (law, payoffs, depth=0); any quadrature of its own grows with the depth


def flat_outcome(branch: Branch, y: Tensor) -> Tensor:
    """The outcome at which the blocks' entries, one after another, are y."""
    parts = y.split([block.batch_shape.numel() for block in branch.blocks])
    return branch.assemble([part.reshape(block.batch_shape) for part, block in zip(parts, branch.blocks, strict=True)])


def anchors_of(summary: Summary, seed: int) -> Anchors:
    points = summary.possible_anchors(np.random.default_rng(seed))
    return Anchors.among(points, summary.terms(summary.anchor(points)))


def holds(summary: Summary, anchors: Anchors, seed: int) -> Tensor:
    """Whether the outputs have the summary's form at every trial at which they are finite."""

    def outputs(ys: Tensor) -> Tensor:
        return summary.payoffs.map_rows(lambda y: summary.payoffs.outputs(summary.outcome(y)), ys)

    trials = summary.trials(np.random.default_rng(seed))
    true, at_anchors, terms = outputs(trials), outputs(summary.anchor(anchors.points)), summary.terms(trials)
    along = torch.zeros_like(true)
    if summary.has_path:
        path = summary.payoffs.map_rows(lambda y: summary.path(summary.statistic(y)), trials)
        along, terms = outputs(path), terms - summary.terms(path)
    shares = terms @ anchors.to_coefficients
    size = true.abs() + (1 + shares.abs()) @ at_anchors.abs()
    return (((along + shares @ at_anchors - true).abs() <= MISFIT * size) | ~true.isfinite()).all()


@dataclass(frozen=True, eq=False)
class Summarised(Rule):
    """`inner` integrates over the statistic. The judge's rule has anchors of its own, and trials at the answer."""

    summarise: Summarise
    anchors: tuple[Anchors, Anchors]  # the solver's and the judge's
    inner: Rule
    fallback: Fallback  # the rule for all the shocks

    @property
    def kind(self) -> str:
        return self.inner.kind

    @property
    def numbers_per_node(self) -> int:
        return self.anchors[0].points.shape[1]

    def independent(self) -> Self:
        return replace(self, apart=True, inner=self.inner.independent())

    def refined(self) -> Rule | None:
        finer = self.inner.refined()
        return self.fallback() if finer is None else replace(self, level=self.level + 1, inner=finer)

    def coarse(self) -> Self:
        """A node costs as much as many outcomes do, so even a short rule is thinned."""
        return self if self.kind == "exact" else replace(self, inner=replace(self.inner, rough=True))

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        return self.inner.nodes(level, seed, stream)

    def summed(self, law: Any, payoffs: Payoffs) -> tuple[Rule, Any, Payoffs]:
        summary = self.summarise(law, payoffs)
        return self.inner, summary.law, summary.on_path()

    def fits(self, law: Any, payoffs: Payoffs) -> Tensor:
        return holds(self.summarise(law, payoffs), self.anchors[self.apart], seed=2)

    def coefficients(self, summary: Summary, outputs_at: Outputs) -> Tensor:
        """[terms, outputs]."""
        anchors = self.anchors[self.apart]
        return anchors.to_coefficients @ outputs_at(summary.anchor(anchors.points))

    def integrand(self, law: Any, payoffs: Payoffs, outputs: Outputs) -> Integrand:
        summary, anchors = self.summarise(law, payoffs, depth=self.level + self.apart), self.anchors[self.apart]
        place = self.inner.placer(summary.law, summary.on_path())
        outputs_at = functools.partial(payoffs.map_rows, lambda y: outputs(summary.outcome(y)))
        path_alone = summary.has_path and len(anchors.points) == 1  # The one term is a constant, which h takes up.
        coefficients = None if path_alone else self.coefficients(summary, outputs_at)

        def at_node(node: Tensor) -> tuple[Tensor, Tensor]:
            values, weights = place(node)
            chances, terms = summary.weighed(values, weights)
            along: Any = 0.0
            if summary.has_path:
                path = payoffs.map_rows(summary.path, values)
                along, terms = chances @ outputs_at(path), terms - chances @ summary.terms(path)
            return (along, chances.sum()) if coefficients is None else (along + terms @ coefficients, weights.sum())

        return at_node
