"""Split the change in a function between two points by entry: each gets the integral of its own slope on the way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from torch import Tensor

PANELS = (1, 4, 16, 64)  # tried in turn; a fixed cost smoothed by a steep sigmoid needs many
MISSED = 1e-5  # share of the parts' sizes by which their sum may miss the whole
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def attributed(slopes_at: Callable[[float], Tensor], move: Tensor, change: float, rounding: float) -> Tensor:
    """`slopes_at` gives the gradient at a share of `move`. The rule is refined until the parts sum to `change`."""
    for panels in PANELS:
        shares = ((np.arange(panels)[:, None] + (_NODES + 1) / 2) / panels).ravel().tolist()
        weights = np.tile(_WEIGHTS / (2 * panels), panels).tolist()
        parts = move * sum(weight * slopes_at(share) for share, weight in zip(shares, weights, strict=True))
        if not abs(float(parts.sum()) - change) > MISSED * float(parts.abs().sum()) + rounding:
            break
    return parts
