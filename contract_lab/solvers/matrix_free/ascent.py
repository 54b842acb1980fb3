"""Projected Newton-CG with a line search. The agent and the principal both climb with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from contract_lab.solvers.cg import dot
from contract_lab.solvers.implicit import Face, Quadratic, Region
from contract_lab.solvers.tensors import FAR, ROUNDING, TINY, largest, measured_gain, sum_rounding

At = TypeVar("At", bound=Quadratic)
LONGEST_STEP = 4.0  # in sizes
BACKTRACKS = 24


class Effort(NamedTuple):
    steps: int
    cg_steps: int
    goal: float  # a lane stops once it has taken a Newton step this short
    forcing: float  # relative residual of each Newton system
    score: bool


class Climb(NamedTuple, Generic[At]):
    x: Tensor
    at: At
    steps: Tensor  # [lanes]
    spent: Tensor  # [lanes] still climbing when the steps ran out
    stalled: Tensor  # [lanes] stopped though Newton's step was still long


def maximise(
    objective: Callable[[Tensor], At],
    region: Region,
    x: Tensor,
    effort: Effort,
    on_step: Callable[[Tensor, At], None] | None = None,
) -> Climb[At]:
    """`on_step` sees each accepted point, before the objective is next called."""
    at = objective(x)
    live = at.value.isfinite() & at.gradient.sum(1).isfinite()
    steps = torch.zeros_like(live, dtype=torch.int64)
    stalled = torch.zeros_like(live)
    for _ in range(effort.steps):
        if on_step is not None:
            on_step(x, at)
        size = region.bounds.size_at(x)
        newton, fallback = _directions(Face(region, x, at, effort.cg_steps), size, live, effort.forcing)
        length = largest(newton / size)
        live &= length > 1e-3 * effort.goal
        if not live.any():
            break
        value, gradient, climbing = at.value, at.gradient, live.clone()
        del at  # frees its graph before the next is built
        direction = newton * (LONGEST_STEP / length).clamp_max(1)[:, None]
        searching, trial = live.clone(), x
        for attempt in range(BACKTRACKS + 1):
            direction = fallback if attempt == BACKTRACKS // 2 else direction
            shrink = 0.3 ** (attempt % (BACKTRACKS // 2))
            trial = torch.where(searching[:, None], region.project(x + shrink * direction), trial)
            if attempt == BACKTRACKS:  # no step helps these lanes
                trial, live = torch.where(searching[:, None], x, trial), live & ~searching
            at = objective(trial)
            by_gradients = dot(gradient + at.gradient, trial - x)[:, 0] / 2
            rounding = sum_rounding(x.shape[1]) * (value.abs() + dot(gradient.abs(), x.abs())[:, 0])
            gain = measured_gain(effort.score, at.value - value, by_gradients, rounding)
            # On a boundary the gradient is large and normal to it, so even its estimate of a tiny gain is noise.
            unseen = (length < 1e-6) & (gain >= -rounding)
            searching &= ~(((gain > 0) | unseen) & by_gradients.isfinite())
            if not searching.any():
                break
        moved = largest((trial - x) / size)
        stalled |= climbing & (moved <= effort.goal) & (length > 100 * effort.goal)
        x, steps = trial, steps + live
        live &= (moved > effort.goal) & (largest(x / region.bounds.scale) < FAR)
        if not live.any():
            break
    if on_step is not None:
        on_step(x, at)
    return Climb(x, at, steps, live, stalled)


def _directions(face: Face, size: Tensor, live: Tensor, forcing: float) -> tuple[Tensor, Tensor]:
    """The Newton step, lengthened along any direction without curvature, and a projected gradient step."""
    result = face.newton_step(torch.where(live, forcing, 2.0)[:, None].to(size))
    newton = result.x
    if result.indefinite.any():
        uphill = result.direction / (largest(result.direction / size) + TINY)[:, None]
        # A gradient that is all rounding gives no direction worth following.
        real = dot(face.at.gradient, uphill).abs()[:, 0] > ROUNDING * face.at.value.abs()
        newton = newton + uphill * (result.indefinite & real)[:, None]
    if face.drift is not None:
        return newton, face.drift
    return newton, face.at.gradient * (largest(newton) / (largest(face.at.gradient) + TINY))[:, None]
