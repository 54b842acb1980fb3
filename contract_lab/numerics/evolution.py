"""Differential evolution (Storn and Price 1997), for a function with jumps whose best value lies at their edge.

Its steps are differences between good points, so they shrink and turn to fit a ridge or a corner. Several islands
evolve apart, and share only their calls of the function.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.numerics.boxes import Bounds

ELITE = 0.2  # share of an island towards which the others move
SHORTEST, LONGEST = 0.3, 1.0  # the range of a step, as a share of the difference that gives it
BROOD = 2  # trials for each member; a call costs little more for more points


class Islands(NamedTuple):
    """Each island's members, best first: by least violation, and then by highest value."""

    x: Tensor  # [islands, members, size]
    value: Tensor  # [islands, members]
    violation: Tensor

    def ranked(self, members: int) -> Islands:
        order = self.value.argsort(dim=1, descending=True, stable=True)
        order = order.gather(1, self.violation.gather(1, order).argsort(dim=1, stable=True))[:, :members]
        return Islands(self.x.take_along_dim(order[..., None], 1), *(x.gather(1, order) for x in self[1:]))

    @property
    def spread(self) -> Tensor:
        """[islands] of the values, which is infinite until every member is feasible."""
        return (self.value[:, 0] - self.value[:, -1]).masked_fill(self.violation[:, -1] > 0, torch.inf)


Score = Callable[[Tensor], tuple[Tensor, Tensor]]  # points [k, size] -> values [k] and violations [k]


def scored(score: Score, x: Tensor) -> Islands:
    value, violation = (column.view(x.shape[:2]) for column in score(x.flatten(0, 1)))
    return Islands(x, value, violation).ranked(x.shape[1])


def next_generation(score: Score, islands: Islands, bounds: Bounds, generator: torch.Generator) -> Islands:
    """Each trial may replace its parent alone, which keeps an island from closing in before it has arrived."""
    count, members, _ = islands.x.shape

    def drawn(among: int) -> Tensor:
        picks = torch.randint(among, (count, BROOD * members, 1), generator=generator, device="cpu")
        return islands.x.take_along_dim(picks.to(islands.x.device), 1)

    parents = islands.x.repeat_interleave(BROOD, 1)
    lengths = torch.rand(2, count, BROOD * members, 1, generator=generator, device="cpu").to(parents)
    pull, scatter = SHORTEST + (LONGEST - SHORTEST) * lengths
    leaders = drawn(max(2, round(ELITE * members)))
    trials = parents + pull * (leaders - parents) + scatter * (drawn(members) - drawn(members))
    broods = scored(score, bounds.clamp(trials).view(count * members, BROOD, -1))
    families = (torch.cat([young, old.flatten(0, 1)[:, None]], 1) for young, old in zip(broods, islands, strict=True))
    return Islands(*(x[:, 0].unflatten(0, (count, members)) for x in Islands(*families).ranked(1))).ranked(members)
