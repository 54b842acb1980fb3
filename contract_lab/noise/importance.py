"""Importance sampling: more draws, each with less weight, in the tails where the utilities are large.

Each uniform number gets a density of its own, as in Lepage's VEGAS. For a sum of terms g_i(u_i) with variance V, the
best such density is proportional to sqrt(1 + g_i^2 / V). A weighted term is then bounded, however heavy its tail, so
that a sample converges quickly and its spread says how far off it is. Any density leaves the expectations as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from contract_lab.noise.quantiles import FURTHEST_SCORE

RUNGS = 61  # normal scores at which each uniform's effect is measured
CELLS = 512  # on which a density is constant; with fewer, its steps would spoil the evenness of Sobol points
BULK_SCORE = 1.4  # an effect no larger than a normal one at this score is no tail, wherever it lies
FAR_SCORE = 6.0  # an output that has most of its expectation beyond this score is taken to have none
LEAST_EFFECTIVE_SHARE = 0.4  # of the draws, as unequal weights count them: what an output with light tails is left with
SLIGHT_EXCESS = 0.05  # below this, no density would differ from the uniform by enough to be worth a weight


@dataclass(frozen=True, eq=False)
class Importance:
    """A piecewise linear map of each uniform, which takes `drawn` to `cells`."""

    cells: Tensor  # [CELLS + 1] edges, from 0 to 1
    drawn: Tensor  # [uniforms, CELLS + 1] the share of the draws that falls below each edge

    def moved(self, u: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """The mapped uniforms [..., uniforms], at least `reach` from 0 and 1, and the weight [...] of each draw."""
        columns = u.flatten(0, -2).T.contiguous()
        cell = torch.searchsorted(self.drawn, columns, right=True) - 1
        slope = (self.cells.diff() / self.drawn.diff()).gather(1, cell)
        moved = torch.addcmul(self.cells[cell], slope, columns - self.drawn.gather(1, cell))
        return moved.clamp(reach, 1 - reach).T.reshape(u.shape), slope.prod(0).reshape(u.shape[:-1])


def rays(uniforms: int) -> Tensor:
    """[uniforms, RUNGS, uniforms]. Each uniform in turn runs from tail to tail, and the rest stay near the middle."""
    middle = 0.5 + 0.2 * torch.cos(1 + 2.4 * torch.arange(uniforms))  # not at it, where a product of shocks is 0
    return torch.where(torch.eye(uniforms, dtype=torch.bool)[:, None], ndtr(_scores(RUNGS))[:, None], middle)


def fit_importance(seen: Sequence[Tensor]) -> Importance | None:
    """From the outputs [uniforms, RUNGS, outputs] along `rays` at a few contracts. None if every tail is light."""
    excess = torch.stack([_excess(outputs) for outputs in seen])
    if excess.max() < SLIGHT_EXCESS:
        return None
    cells = torch.cat([torch.zeros(1), ndtr(_scores(CELLS - 1)), torch.ones(1)])
    while True:
        log_density = (1 + excess).sqrt().mean(0).log()
        density = torch.nn.functional.interpolate(log_density[None], CELLS, mode="linear", align_corners=True)[0].exp()
        density = density / (density @ cells.diff())[:, None]
        if 1 / ((1 / density) @ cells.diff()).prod() >= LEAST_EFFECTIVE_SHARE:
            upto = torch.nn.functional.pad((density * cells.diff()).cumsum(1), (1, 0))
            return Importance(cells.cpu(), (upto / upto[:, -1:]).cpu())
        excess = excess / 2


def _scores(count: int) -> Tensor:
    return torch.linspace(-FURTHEST_SCORE, FURTHEST_SCORE, count)


def _excess(outputs: Tensor) -> Tensor:
    """[uniforms, RUNGS] the largest g_i^2 / V among the outputs, beyond what it would be if g_i were normal.

    A heavy tail may have no variance, so that of a normal law with the same mean deviation stands for it.
    """
    scores = _scores(RUNGS)[:, None]
    mass = (-(scores**2) / 2).softmax(0)
    effect = outputs - outputs[:, RUNGS // 2, None]  # exactly 0 where a uniform has no effect
    effect = (effect - (mass * effect).sum(1, keepdim=True)).abs()
    deviation = (mass * effect).sum(1, keepdim=True)
    exists = (mass * effect * (scores.abs() > FAR_SCORE)).sum((0, 1)) < deviation.sum((0, 1)) / 2
    variances = (deviation / (mass * scores.abs()).sum()) ** 2
    excess = (effect**2 - variances * (scores**2).clamp_min(BULK_SCORE**2)) / variances.sum(0)
    return torch.where(exists & excess.isfinite(), excess, 0.0).amax(2).clamp_min(0)
