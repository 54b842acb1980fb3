"""What every kind of comparative statics shares: how bounds and targets move, and the derivatives that are reported."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.problem import Problem
from contract_lab.core.solution import Statics
from contract_lab.numerics.autograd import slope


def as_statics(reported: Tensor, unknowns: Tensor, theta: Tensor, moves: Tensor, *shapes: Sequence[int]) -> Statics:
    """Total derivatives of `reported` = (t, a, u1). `shapes` are those of t, a and the parameter."""
    columns = []
    for index, move in enumerate(moves.T):  # forward mode by two reverse passes, as t may be long
        weights = torch.zeros_like(reported, requires_grad=True)
        pulled = [slope(weights * reported, point, create_graph=True) for point in (unknowns, theta)]
        columns.append(slope(pulled[0] @ move + pulled[1][index], weights, retain_graph=True))
    t_shape, a_shape, shape = shapes
    t, a, u1 = torch.stack(columns, 1).split([math.prod(t_shape), math.prod(a_shape), 1])
    return Statics(t.reshape((*t_shape, *shape)), a.reshape((*a_shape, *shape)), u1.reshape(tuple(shape)))


def bound_slopes(problem: Problem, key: str, name: str, x: Tensor, presses: Tensor) -> tuple[Tensor, Tensor]:
    """Which entries of x are held by a bound, and how their bounds move with the parameter, [size, entries]."""
    box = getattr(problem, f"{key}_box")
    values = x.detach().cpu().numpy()
    lower, upper = box.lower.ravel(), box.upper.ravel()
    held = ((values <= lower) | (values >= upper)) & (presses.cpu().numpy() | (lower == upper))

    def bound(params: dict[str, Any]) -> np.ndarray:
        moved = problem.resolve(key, params)
        return np.where(held, np.where(values <= lower, moved.lower.ravel(), moved.upper.ravel()), 0.0)

    return torch.as_tensor(held, device=x.device), _differences(problem, name, bound).to(x)


def target_slopes(problem: Problem, name: str) -> Tensor:
    return _differences(problem, name, lambda params: np.ravel(problem.resolve("target_action", params)))


def _differences(problem: Problem, name: str, function: Callable[[dict[str, Any]], np.ndarray]) -> Tensor:
    """Central differences of plain numbers, such as bounds, which carry no autograd."""
    value = np.asarray(problem.params[name])
    columns = []
    for index in np.ndindex(value.shape):
        nudge = np.zeros_like(value)
        nudge[index] = 1e-6 * abs(value[index]) if 0 < abs(value[index]) < np.inf else 1e-9
        ends = [{**problem.params, name: (value + sign * nudge)[()]} for sign in (1, -1)]
        columns.append((function(ends[0]) - function(ends[1])) / (2 * nudge[index]))
    return torch.from_numpy(np.stack(columns, 1))
