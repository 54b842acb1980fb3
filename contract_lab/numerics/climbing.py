"""Newton's method for the nearest maximum of many small functions at once, each inside its box."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.progress import tick
from contract_lab.numerics.batched import choose, eigh, largest, measured_gain, outer, take, times, where_true
from contract_lab.numerics.boxes import Bounds, bound_side, free_entries
from contract_lab.numerics.jets import Jet
from contract_lab.numerics.tolerances import FAR, ROUNDING, TINY

LAST_NEWTON_STEP = 1e-8  # Newton's next error is the square of this, so a step this short needs no check
SHORTEST_CLIMB = 1e-13  # relative; also the least curvature, relative to the largest term, that a step divides by
FIRST_REACH, LONGEST_REACH = 0.25, 8.0  # of a step, in sizes
OFF_CORNER = (1e-9, 1e-6, 1e-3)  # sizes along the diagonal, on which entries may gain together although each loses
EXPONENTIAL = 0.2  # how near 1 the ratio slope^2 / (value curvature) must be for a function to pass for an exponential
USUAL_SHRINKAGE, LEAST_SHRINKAGE = 0.25, 0.75  # of a step that fails


class Functions(NamedTuple):
    """A batch of functions to maximise. The first argument of each call says which function each point belongs to."""

    box: Bounds  # [functions, size]
    jet: Callable[[Tensor, Tensor], Jet]  # at points [k, size]
    values: Callable[[Tensor, Tensor], Tensor]  # [k, group] at points [k, group, size]
    trust_gradients: bool = False  # they are estimated apart from the values, and their root is what is wanted


class _Climbs(NamedTuple):
    """Those that are still going."""

    place: Tensor  # position among all of them
    which: Tensor
    x: Tensor
    jet: Jet
    reach: Tensor


def uphill_step(box: Bounds, x: Tensor, jet: Jet) -> tuple[Tensor, Tensor]:
    """Newton's step in sizes, turned uphill wherever the function curves upwards, and those sizes."""
    size = box.size_at(x)
    scale = size * free_entries(box, x, jet.gradient)
    gradient, hessian = jet.gradient * scale, jet.hessian * outer(scale)
    if x.shape[1] == 1:
        return gradient / (hessian[:, 0].abs() + SHORTEST_CLIMB * gradient.abs() + TINY), size
    values, vectors = eigh(hessian)
    floor = SHORTEST_CLIMB * (largest(values) + largest(gradient))[:, None] + TINY
    return times(vectors, times(vectors.mT, gradient) / (values.abs() + floor)), size


def climb(functions: Functions, which: Tensor, x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The peak uphill of each point [k, size], and its height, which is -inf where the function is NaN."""
    if not len(x):
        return x, x[:, 0]
    box, jet = functions.box[which], functions.jet(which, x)
    peak, height = x.clone(), jet.value.clone()
    live = _Climbs(torch.arange(len(x), device=x.device), which, x, jet, torch.full_like(height, FIRST_REACH))
    for _ in range(steps):
        tick()
        step, size = uphill_step(box, live.x, live.jet)
        length = largest(step)
        taken, arrived = torch.minimum(length * _stretch(live.jet, step * size), live.reach), length < LAST_NEWTON_STEP
        trial = box.clamp(live.x + step * size * (taken / (length + TINY))[:, None])
        going = ~arrived & (taken > SHORTEST_CLIMB) & (largest(live.x / box.scale) < 10 * FAR)
        if not going.all():
            peak[live.place], height[live.place] = torch.where(arrived[:, None], trial, live.x), live.jet.value
            going = where_true(going)
            if not len(going):
                break
            live, box, trial, taken = take(live, going), box[going], trial[going], taken[going]
        live = _step_if_higher(functions, live, trial, taken)
    else:
        peak[live.place], height[live.place] = live.x, live.jet.value
    return peak, height.nan_to_num(-torch.inf, torch.inf, -torch.inf)


def climb_past_corners(functions: Functions, which: Tensor, x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """`climb`, and again from just inside where several entries rest on bounds and gain by leaving them together."""
    x, height = climb(functions, which, x, steps)
    box = functions.box[which]
    inward = -bound_side(box, x) * box.size_at(x)
    row = where_true((inward != 0).sum(1) > 1)
    if len(row):
        inside = x[row, None] + x.new_tensor(OFF_CORNER)[:, None] * inward[row, None]
        best, place = functions.values(which[row], inside).nan_to_num(-torch.inf).max(1)
        gains = where_true(best > height[row] + ROUNDING * height[row].abs())
        if len(row := row[gains]):
            x[row], height[row] = climb(functions, which[row], inside[gains, place[gains]], steps)
    return x, height


def _stretch(jet: Jet, step: Tensor) -> Tensor:
    """Newton's step gains only a factor of e on an exponential. That for its logarithm is this many times as long."""
    shortfall = (1 - (jet.gradient * step).sum(1) / jet.value.abs()).abs()
    return torch.where(shortfall < EXPONENTIAL, 1 / shortfall, 1.0)


def _step_if_higher(functions: Functions, live: _Climbs, trial: Tensor, taken: Tensor) -> _Climbs:
    now, then = live.jet, functions.jet(live.which, trial)
    by_gradients = ((now.gradient + then.gradient) * (trial - live.x)).sum(1) / 2
    gain = measured_gain(functions.trust_gradients, then.value - now.value, by_gradients, ROUNDING * now.value.abs())
    higher = (gain > 0) & then.hessian.sum((1, 2)).isfinite()
    reach = torch.maximum(live.reach, 2 * taken).clamp_max(LONGEST_REACH)
    if not higher.all():
        reach = torch.where(higher, reach, taken * _shrinkage(now, then, trial - live.x))
        trial, then = torch.where(higher[:, None], trial, live.x), choose(higher, then, now)
    return live._replace(x=trial, jet=then, reach=reach)


def _shrinkage(now: Jet, then: Jet, move: Tensor) -> Tensor | float:
    """The share of a failed step to try next. On a line it is where the two tangents meet, which finds a kink fast."""
    if move.shape[1] > 1:
        return USUAL_SHRINKAGE
    first, last = (now.gradient * move)[:, 0], (then.gradient * move)[:, 0]
    meeting = ((then.value - now.value - last) / (first - last)).abs()
    return torch.where((last < 0) & (meeting < LEAST_SHRINKAGE), meeting, USUAL_SHRINKAGE)
