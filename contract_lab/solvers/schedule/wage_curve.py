"""The wage that Holmström's condition gives: price / u'(w) = index, within the floor and the cap."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.kernels.oracle import slope
from contract_lab.solvers.schedule.economy import Economy, refusal

KNOTS = 10_000


class Pay(NamedTuple):
    wage: Tensor
    utility: Tensor  # above that of the floor
    give: Tensor  # d utility / d index; 0 at the floor and the cap


class WageCurve:
    """Marginal utility is inverted once, by cubic interpolation in log index, so no model supplies an inverse."""

    def __init__(self, economy: Economy) -> None:
        scale = float(economy.wages.scale[0])
        top = min(economy.cap - economy.floor, 1e12 * scale)
        rises = torch.logspace(math.log10(min(top, scale)) - 24, math.log10(top), KNOTS, dtype=torch.float64)
        wage = (economy.floor + torch.cat([rises[:1] * 0, rises]).to(economy.some_action)).clamp_max(economy.cap)
        with torch.enable_grad():
            utility = economy.above_floor(wage.requires_grad_())
            marginal = slope(utility, wage, create_graph=True)
            tolerance = -marginal.detach() / slope(marginal, wage)  # of risk: d wage / d log index
        self.price, wage, marginal = float(economy.price()), wage.detach(), marginal.detach()
        level = torch.log(self.price / marginal)
        resolved = (marginal > 1e-60 * marginal[wage <= economy.floor + scale][-1]) & marginal.isfinite()
        if resolved.sum() < 100 or not ((tolerance > 0) & tolerance.isfinite())[resolved].all():
            raise refusal("a free schedule needs a utility that rises with the wage and is strictly concave.")
        kept = resolved & torch.cat([resolved[:1], level.diff() > 1e-9])
        self.floor = economy.floor
        self.level, self.utilities = level[kept], utility.detach()[kept]
        self.ends = math.exp(self.level[0]), math.exp(self.level[-1])
        values = torch.stack([wage, utility.detach()], 1)[kept]
        slopes = torch.stack([tolerance, tolerance * marginal], 1)[kept]
        width = self.level.diff()[:, None]
        mean = values.diff(dim=0) / width
        cubic = (slopes[:-1] + slopes[1:] - 2 * mean) / width**2
        # [knots, 9]: the left level, then each power's coefficient for the wage and the utility.
        self.table = torch.cat(
            [self.level[:-1, None], values[:-1], slopes[:-1], (mean - slopes[:-1]) / width - cubic * width, cubic], 1
        )

    def __call__(self, index: Tensor) -> Pay:
        held = index.clamp(*self.ends)
        level = held.log()
        row = self.table[torch.bucketize(level, self.level[1:-1])]
        along = level[..., None] - row[..., :1]
        values = row[..., 1:3] + along * (row[..., 3:5] + along * (row[..., 5:7] + along * row[..., 7:]))
        along = along[..., 0]
        tolerance = row[..., 3] + along * (2 * row[..., 5] + 3 * along * row[..., 7])
        wage = torch.where(index <= self.ends[0], self.floor, values[..., 0])
        return Pay(wage, values[..., 1], tolerance.clamp_min(0) * (held == index) * (self.price / (held * held)))

    def index_for(self, utility: Tensor) -> Tensor:
        """Roughly the index at which the wage gives `utility`, or comes close to a bound on utility."""
        utility = utility.clamp_max(0.99 * self.utilities[-1])
        return self.level[torch.bucketize(utility, self.utilities).clamp(1, len(self.level) - 2)].exp()
