"""Quantiles of a standard variable that has only a density."""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.noise.families import Standard
from contract_lab.numerics.points import unit_nodes

CELLS, CELL_NODES = 512, 5  # the range of y is cut into cells, each with a Gauss rule that is exact to rounding
NEWTON_STEPS = 4  # from a linear guess inside one cell
FURTHEST_SCORE = 7.6  # the normal score of 1e-14, past which a standard's range holds no quantile
KNOTS = 2049  # scores at which a sample's quantiles are exact; between them they are right to about 1e-5


def at_scores(standard: Standard, scores: Tensor, shape: tuple[int, ...] = ()) -> Tensor:
    """z [scores, *shape] at the quantiles at which a standard normal has the values `scores`."""
    scores = scores.clamp(-FURTHEST_SCORE, FURTHEST_SCORE)
    tail = 0.5 * torch.erfc(scores.abs() / 2**0.5)
    lower, upper = (standard.even(end).expand(shape) for end in (standard.lower, standard.upper))
    # Each half is counted from its own end, where its digits are.
    below, above = _from_end(standard, lower, upper, tail), _from_end(standard, upper, lower, tail)
    return standard.stretch * torch.sinh(torch.where((scores < 0).reshape(-1, *[1] * len(shape)), below, above))


def _from_end(standard: Standard, start: Tensor, end: Tensor, share: Tensor) -> Tensor:
    """y [shares, *shape] such that `share` of the mass lies between `start` and y."""
    unit = unit_nodes(CELL_NODES, gauss=True).to(start.device)

    def between(first: Tensor, last: Tensor) -> Tensor:
        heights = [weight * standard.spaced(first + point * (last - first))[1] for point, weight in unit]
        return torch.stack(heights).nan_to_num(0.0, 0.0).sum(0) * (last - first).abs()

    column = (-1, *[1] * start.dim())
    width = (end - start) / CELLS
    firsts = start + width * torch.arange(CELLS).reshape(column)
    masses = between(firsts, firsts + width)
    upto = masses.cumsum(0)
    wanted = share.reshape(column) * upto[-1]
    cell = torch.searchsorted(upto.movedim(0, -1).contiguous(), wanted.movedim(0, -1).contiguous()).movedim(-1, 0)
    first, held = firsts.gather(0, cell), masses.gather(0, cell)
    wanted = wanted - (upto.gather(0, cell) - held)
    along = wanted / held
    for _ in range(NEWTON_STEPS):
        y = first + along * width
        along = (along - ((between(first, y) - wanted) / (standard.spaced(y)[1] * width.abs())).nan_to_num()).clamp(
            0, 1
        )
    return first + along * width


class SampledQuantile:
    """Uniforms [..., entries] to z, entry by entry."""

    def __init__(self, standard: Standard, shape: torch.Size) -> None:
        scores = torch.linspace(-FURTHEST_SCORE, FURTHEST_SCORE, KNOTS)
        self.knots = at_scores(standard, scores, shape).reshape(KNOTS, -1).cpu()

    def __call__(self, u: Tensor) -> Tensor:
        place = (torch.special.ndtri(u).reshape(-1, u.shape[-1]) / FURTHEST_SCORE + 1) * ((KNOTS - 1) / 2)
        left = place.long().clamp(0, KNOTS - 2)
        ends = self.knots.gather(0, left), self.knots.gather(0, left + 1)
        return torch.lerp(*ends, (place - left).clamp(0, 1)).reshape(u.shape)
