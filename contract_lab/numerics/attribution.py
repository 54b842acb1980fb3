"""Split the change in a function between two points by entry: each gets the integral of its own slope on the way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

PATH_PANELS = (1, 4, 16, 64)  # tried in turn; a fixed cost smoothed by a steep sigmoid needs many
MISSED = 1e-5  # share of the parts' sizes by which their sum may miss the whole
MOVED_IN_TURN = 2**14  # most entries that each get an evaluation of their own
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def attributed(
    value_at: Callable[[Tensor], float], slopes_at: Callable[[Tensor], Tensor], start: Tensor, end: Tensor, slack: float
) -> Tensor:
    """The rule is refined until the parts sum to the whole. Across a jump none will, and entries are moved in turn."""
    move, change = end - start, value_at(end) - value_at(start)
    for panels in PATH_PANELS:
        shares = ((np.arange(panels)[:, None] + (_NODES + 1) / 2) / panels).ravel().tolist()
        rule = zip(shares, np.tile(_WEIGHTS / (2 * panels), panels).tolist(), strict=True)
        parts = move * sum(weight * slopes_at(start.lerp(end, share)) for share, weight in rule)
        if not abs(float(parts.sum()) - change) > MISSED * float(parts.abs().sum()) + slack:
            return parts
    moved = move.nonzero()[:, 0]
    if len(moved) > MOVED_IN_TURN:
        return parts
    place = torch.arange(len(move), device=move.device)
    values = [value_at(start), *(value_at(torch.where(place <= entry, end, start)) for entry in moved)]
    return torch.zeros_like(move).index_copy(0, moved, move.new_tensor(values).diff())
