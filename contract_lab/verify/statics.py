"""Comparative statics, by the implicit function theorem on the optimality conditions that bind.

Each form supplies its conditions, and the two functions here differentiate them. `dense_statics` takes a Lagrangian
that autograd follows. `matrix_free_statics` takes products with its Hessian, and the conditions at nearby parameters.
In both, a variable on a binding bound moves with that bound.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.problem import Problem
from contract_lab.core.solution import Statics
from contract_lab.numerics.autograd import push_forward, slope
from contract_lab.numerics.sensitivity import Products, solve_dense, solve_matrix_free
from contract_lab.numerics.tolerances import PARAMETER_NUDGE

BREAK_DRIFT = 1e-4  # sizes within which a kink is sought again once a parameter is nudged


class Held(NamedTuple):
    """Which of some unknowns a bound or a target holds, and how those move with the parameter."""

    mask: Tensor  # [unknowns]
    moves: Tensor  # [unknowns, entries of the parameter]


class Conditions(NamedTuple):
    """A Lagrangian that is stationary in the unknowns that are not held, and what is reported of them."""

    unknowns: Tensor  # a leaf of autograd: the variables, and the multipliers of the rows that bind
    lagrangian: Tensor
    held: Sequence[Held]  # for the first unknowns, in order; any that follow are free
    reported: tuple[Tensor, Tensor, Tensor]  # t, a and u1, each in the shape that the user sees


class Nearby(NamedTuple):
    """The conditions at a nearby parameter, with the solution carried onto the domain as it is there."""

    x: Tensor
    gradient: Tensor  # of the Lagrangian, under the solution's multipliers
    rows: Tensor
    reported: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]  # t, a and u1 after a move of x


@torch.enable_grad()
def dense_statics(value: Tensor, conditions_at: Callable[[Tensor], Conditions]) -> Statics:
    """The derivatives in a parameter that has this value."""
    theta = value.flatten().clone().requires_grad_()
    unknowns, lagrangian, held, reported = conditions_at(theta.reshape(value.shape))
    free = len(unknowns) - sum(len(part.mask) for part in held)
    rest = Held(theta.new_zeros(free, dtype=torch.bool), theta.new_zeros(free, len(theta)))
    mask, moves = (torch.cat(column) for column in zip(*held, rest, strict=True))
    moves = solve_dense(slope(lagrangian, unknowns, create_graph=True), unknowns, theta, mask, moves)
    indirect, direct = (push_forward(_flat(reported), point) for point in (unknowns, theta))
    units = torch.eye(len(theta)).to(theta)
    columns = [indirect(move) + direct(unit) for move, unit in zip(moves.T, units, strict=True)]
    return _shaped(columns, reported, value.shape)


def matrix_free_statics(
    value: np.ndarray, products: Products, conditions_at: Callable[[np.ndarray], Nearby]
) -> Statics:
    """The same where autograd does not follow the parameter, so that its direct effects are central differences."""
    columns = []
    for index in np.ndindex(value.shape):
        nudge = np.zeros_like(value)
        nudge[index] = step = PARAMETER_NUDGE * (abs(value[index]) or 1.0)
        ahead, behind = conditions_at(value + nudge), conditions_at(value - nudge)
        gradient_change = ahead.gradient - behind.gradient + products.face.boundary_term(ahead.x - behind.x)
        move, _ = solve_matrix_free(products, gradient_change / 2, (ahead.rows - behind.rows) / 2)
        reported = ahead.reported(move)
        columns.append((_flat(reported) - _flat(behind.reported(-move))) / (2 * step))
    return _shaped(columns, reported, value.shape)


def _flat(reported: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in reported])


def _shaped(columns: list[Tensor], reported: Sequence[Tensor], shape: Sequence[int]) -> Statics:
    """Each reported value's own shape, followed by the parameter's."""
    blocks = torch.stack(columns, 1).split([part.numel() for part in reported])
    return Statics(*(block.reshape((*part.shape, *shape)) for block, part in zip(blocks, reported, strict=True)))


def held_by_bounds(problem: Problem, key: str, name: str, x: Tensor, active: Tensor | None = None) -> Held:
    """The entries of the action or the contract x that lie on a bound.

    If `active` is given it says which do, since a solve may stop a rounding error short of a bound that binds.
    """
    box = getattr(problem, f"{key}_box")
    values = x.detach().cpu().numpy()
    lower, upper = box.lower.ravel(), box.upper.ravel()
    held = (values <= lower) | (values >= upper) if active is None else active.cpu().numpy() | (lower == upper)
    on_lower = values - lower <= upper - values

    def bound(params: dict[str, Any]) -> np.ndarray:
        moved = problem.resolve(key, params)
        return np.where(held, np.where(on_lower, moved.lower.ravel(), moved.upper.ravel()), 0.0)

    return Held(torch.as_tensor(held, device=x.device), parameter_differences(problem, name, bound).to(x))


def held_by_target(problem: Problem, name: str, a: Tensor) -> Held:
    """Every entry of the action a, which moves with the problem's target."""
    moves = parameter_differences(problem, name, lambda params: np.ravel(problem.resolve("target_action", params)))
    return Held(torch.ones_like(a, dtype=torch.bool), moves.to(a))


def parameter_differences(problem: Problem, name: str, function: Callable[[dict[str, Any]], np.ndarray]) -> Tensor:
    """Central differences of plain numbers, such as bounds, which carry no autograd."""
    value = np.asarray(problem.params[name])
    columns = []
    for index in np.ndindex(value.shape):
        nudge = np.zeros_like(value)
        nudge[index] = 1e-6 * abs(value[index]) if 0 < abs(value[index]) < np.inf else 1e-9
        ends = [{**problem.params, name: (value + sign * nudge)[()]} for sign in (1, -1)]
        columns.append((function(ends[0]) - function(ends[1])) / (2 * nudge[index]))
    return torch.from_numpy(np.stack(columns, 1))
