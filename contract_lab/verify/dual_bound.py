"""Bound u1 from multipliers, by maximising the Lagrangian over every contract with the user's functions.

Weak duality holds for any multipliers of the right sign, so nothing here trusts the solver that found them. The maximum
is certain only under the premise of `forms/premises.py`. Without that the scan is a search, and takes in its landmarks.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from contract_lab.forms.premises import Premise
from contract_lab.numerics.boxes import Bounds

FARTHEST_TRIAL = 1e12  # sizes from the claimed best wage out to which an open side is scanned
ENDLESS = 1e100  # sizes; one more trial there shows a utility that never stops rising, as a log does
NEAREST_TRIAL = 1e-7  # sizes; nearer than this a smooth term can gain only rounding, and each kink is a landmark
CANCELLED = 1e-12  # share of the terms of a sum that may be left of them by rounding
DIFFERENCED = 1e-9  # the same for a multiplier that is worked out from differences
WAGES_AT_ONCE = 2**16  # trial wages evaluated at once
WAGE_NUDGE = 1e-5  # sizes; differences over it give slopes to about its square

# wages [trials, lagrangians, m] -> each entry's term of each Lagrangian, the sum of its parts' sizes, and the agent's
# utility of that wage, each of the same shape. A term may leave out what does not change with its wage.
Terms = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def affine_gain(slopes: Tensor, sizes: Tensor, t: Tensor, bounds: Bounds) -> Tensor:
    """[lagrangians] the most that an affine function gains from t, within the bounds. All are [lagrangians, m]."""
    room = torch.where(slopes > 0, bounds.upper - t, t - bounds.lower)
    steep = slopes.abs() - CANCELLED * sizes
    return torch.where(steep <= 0, 0.0, steep * room).sum(1)


class Scanned(NamedTuple):
    value: Tensor  # [lagrangians] the terms at t, summed
    gain: Tensor  # [lagrangians] the most that other wages add
    slopes: Tensor  # [lagrangians, m] of each term in its wage


def separable_gain(
    terms: Terms, t: Tensor, bounds: Bounds, premise: Premise, ratio: float, order: Tensor | None = None
) -> Scanned:
    """The same for a sum of functions of one wage each, which are scanned over their whole range.

    Each trial lies `ratio` times as far from t as the last, so a term with one peak, concave up to it, gains at most
    `ratio` times what the best trial does. `order`, [m] or shaped as t, weighs the entries of a rising contract.
    """
    size = torch.where(t == 0, bounds.scale, torch.maximum(t.abs(), bounds.scale * WAGE_NUDGE))
    distances = np.append(
        NEAREST_TRIAL * ratio ** np.arange(math.ceil(math.log(FARTHEST_TRIAL / NEAREST_TRIAL, ratio)) + 1), ENDLESS
    )
    steps, landmarks = t.new_tensor(distances), t.new_tensor(premise.landmarks)
    beside = torch.stack([t, bounds.clamp(t + WAGE_NUDGE * size), bounds.clamp(t - WAGE_NUDGE * size)])
    sides = [_distinct(bounds.clamp(t + sign * steps[:, None, None] * size)) for sign in (1, -1)]
    trials = torch.cat([beside, *sides, bounds.clamp(landmarks[:, None, None].expand(-1, *t.shape))])
    pieces = map(terms, trials.split(max(len(beside), WAGES_AT_ONCE // t.numel())))
    value, parts, utility = first = next(pieces)
    push = None if order is None else _order_multipliers(_slopes_in_utility(t, value, utility), order)
    best = torch.zeros_like(t)
    for other, other_parts, other_utility in itertools.chain([first], pieces):
        gain = other - value[0] - CANCELLED * (other_parts + parts[0])
        if push is not None:
            pushed = push * (other_utility - utility[0])
            gain = gain + pushed - DIFFERENCED * pushed.abs()
        best = torch.maximum(best, gain.nan_to_num(-math.inf, math.inf, -math.inf).amax(0))
    return Scanned(value[0].sum(1), ratio * best.sum(1), (value[1] - value[2]) / (beside[1] - beside[2]))


def _distinct(trials: Tensor) -> Tensor:
    """Without those that only repeat a bound."""
    return trials[: 1 + int((trials[1:] != trials[:-1]).flatten(1).any(1).sum())]


def _slopes_in_utility(t: Tensor, value: Tensor, utility: Tensor) -> Tensor:
    """[lagrangians, m] of each term in the utility of its wage, from both at t, just above it and just below it.

    On a kink any slope between the one-sided ones will do. A run of equal wages takes the mix that sums to 0 over it.
    """
    above, below = (value[1:3] - value[0]) / (utility[1:3] - utility[0])
    above, below = above.where(above.isfinite(), below), below.where(below.isfinite(), above)
    run = torch.nn.functional.pad(t.diff().abs() > DIFFERENCED * t[:, 1:].abs(), (1, 0)).cumsum(1)
    up, down = (torch.zeros_like(t).scatter_add(1, run, x.nan_to_num(0.0)).gather(1, run) for x in (above, below))
    return torch.lerp(above, below, (up / (up - down)).nan_to_num(0.5).clamp(0, 1))


def _order_multipliers(slopes: Tensor, weights: Tensor) -> Tensor:
    """[lagrangians, m] what the multipliers of u(w[j + 1]) >= u(w[j]) add to the slopes of the terms in u.

    The rising sequence nearest to any slopes differs from them by just such a sum, so these are always valid.
    """
    rows, masses = slopes.nan_to_num(0.0, 0.0, 0.0).cpu().numpy(), weights.expand_as(slopes).cpu().numpy().clip(1e-150)
    rising = [
        scipy.optimize.isotonic_regression(x / mass, weights=mass).x for x, mass in zip(rows, masses, strict=True)
    ]
    return slopes.new_tensor(masses * np.stack(rising) - rows)
