"""Prove a bound on u1 from multipliers, by maximising the Lagrangian over every contract with the user's functions.

Weak duality holds for any multipliers of the right sign, so nothing here trusts the solver that found them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from contract_lab.model.batch import Bounds

FARTHEST = 1e12  # sizes from the claimed best wage out to which an open side is scanned
NEAREST = 1e-7  # sizes; nearer than this a smooth term can gain only rounding
CANCELLED = 1e-12  # share of the terms of a sum that may be left of them by rounding
LEVEL = 1e-9  # the same for a slope along an open side, which would otherwise be multiplied by infinity
NUDGE = 1e-5  # sizes; differences over it give slopes to about its square

# wages [trials, lagrangians, m] -> each entry's term of each Lagrangian, the sum of its parts' sizes, and the agent's
# utility of that wage, each of the same shape. A term may leave out what does not change with its wage.
Terms = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def affine_gain(slopes: Tensor, sizes: Tensor, t: Tensor, bounds: Bounds) -> Tensor:
    """[lagrangians] the most that an affine function gains from t, within the bounds. All are [lagrangians, m]."""
    room = torch.where(slopes > 0, bounds.upper - t, t - bounds.lower)
    steep = slopes.abs() - torch.where(room.isinf(), LEVEL, CANCELLED) * sizes
    return torch.where(steep <= 0, 0.0, steep * room).sum(1)


def separable_gain(terms: Terms, t: Tensor, bounds: Bounds, ratio: float, order: Tensor | None = None) -> Tensor:
    """[lagrangians] the same for a sum of functions of one wage each, which are scanned over their whole range.

    Each trial lies `ratio` times as far from t as the last, so a term with one peak, concave up to it, gains at most
    `ratio` times what the best trial does. `order` [m] weighs the entries of a contract that must rise.
    """
    size = torch.maximum(t.abs(), bounds.scale * NUDGE) + (t.abs() == 0) * bounds.scale
    steps = NEAREST * ratio ** torch.arange(math.ceil(math.log(FARTHEST / NEAREST, ratio)) + 1).to(t)[:, None, None]
    at_t = terms(t[None])
    push = torch.zeros_like(t) if order is None else _order_multipliers(terms, t, size, bounds, order)
    best = torch.zeros_like(t)
    for trials in _distinct(bounds.clamp(t + steps * size), bounds.clamp(t - steps * size)):
        value, parts, utility = terms(trials)
        gain = value - at_t[0] - CANCELLED * (parts + at_t[1])
        if order is not None:
            gain = gain + push * (utility - at_t[2]) - LEVEL * (push * (utility - at_t[2])).abs()
        best = torch.maximum(best, gain.nan_to_num(-math.inf, math.inf, -math.inf).amax(0))
    return ratio * best.sum(1) + 0 * at_t[0].sum((0, 2))  # a NaN at t itself proves nothing


def _distinct(up: Tensor, down: Tensor) -> tuple[Tensor, ...]:
    """The trials in pieces that fit in memory, without those that repeat a bound."""
    kept = [x[: 1 + int((x[1:] != x[:-1]).flatten(1).any(1).sum())] for x in (up, down)]
    return torch.cat(kept).split(max(1, 2**16 // up[0].numel()))


def _order_multipliers(terms: Terms, t: Tensor, size: Tensor, bounds: Bounds, weights: Tensor) -> Tensor:
    """[lagrangians, m] what the multipliers of u(w[j + 1]) >= u(w[j]) add to the slope of each term in u.

    The rising sequence nearest to any slopes differs from them by just such a sum, so these are always valid.
    """
    value, _, utility = terms(torch.stack([bounds.clamp(t + sign * NUDGE * size) for sign in (1, -1)]))
    slopes = ((value[0] - value[1]) / (utility[0] - utility[1])).nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
    mass = weights.cpu().numpy().clip(1e-150)
    pooled = np.stack([isotonic_regression(row / mass, weights=mass).x for row in slopes])
    return t.new_tensor(mass * pooled - slopes)
