"""The gradient of a weighted sum R of one large optimum in all its parameters, by one matrix-free solve.

Add a small multiple of R to u1, and let the optimum and its multipliers move. Second derivatives are symmetric, so the
gradient of R in the parameters is the rate at which that of the Lagrangian changes along this move.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.problem import Problem
from contract_lab.core.solution import Statics
from contract_lab.forms.large.agent import FINEST_RESPONSE
from contract_lab.forms.large.lane import Lane
from contract_lab.forms.large.program import PrincipalAt
from contract_lab.numerics.autograd import slopes
from contract_lab.numerics.sensitivity import solve_matrix_free
from contract_lab.numerics.tolerances import PARAMETER_NUDGE
from contract_lab.numerics.vectors import peak
from contract_lab.verify.large.statics import PRODUCT_ACCURACY, Sensitivity, products_at

MOVE = 1e-5  # In sizes. It balances the error of a central difference against the rounding of the agent's response.


def is_regular(examined: Sensitivity, names: Sequence[str]) -> bool:
    """Whether no distant deviation is followed, and the domains are boxes that stay put as these parameters move."""
    problem = examined.model.batch.problems[examined.index]
    if examined.iterate.deviations or problem.action_box.projection or problem.contract_box.projection:
        return False
    return not any(_moves_a_limit(problem, name) for name in names)


def _moves_a_limit(problem: Problem, name: str) -> bool:
    value = np.asarray(problem.params[name])
    uneven = 1 + np.sin(np.arange(value.size)).reshape(value.shape) ** 2  # So that no two entries cancel.
    step = PARAMETER_NUDGE * np.where(value == 0, 1.0, np.abs(value)) * uneven

    def limits(value: np.ndarray) -> list[np.ndarray]:
        params = {**problem.params, name: value[()]}
        boxes = [box for key in ("action", "contract") if (box := problem.resolve(key, params)) is not None]
        return [problem.resolve("target_action", params), *(end for box in boxes for end in (box.lower, box.upper))]

    return not all(map(np.array_equal, limits(value + step), limits(value - step)))


@torch.no_grad()
def pull_back_lane(examined: Sensitivity, names: Sequence[str], weights: Statics) -> list[Tensor]:
    """For each name, a gradient of its shape. `weights` has the shapes of t, a and u1."""
    at = PrincipalAt(examined.stage(), examined.iterate, FINEST_RESPONSE)
    lane, products = at.stage.lane, products_at(at)
    at = at.reweighed(at.multipliers, 0 * at.multipliers)
    in_a, in_x, *direct = _slopes_of_sum(at, names, weights)
    tilt = at.through_response(in_a, in_x, None, PRODUCT_ACCURACY)[0]
    move, of_rows = solve_matrix_free(products, tilt, torch.zeros_like(at.rows))

    # The Lagrangian is linear in its multipliers. By the envelope theorem u1 moves as it does.
    of_u1 = float(weights.u1)
    terms = [direct, _slopes_of_lagrangian(at, names, of_u1, of_rows + of_u1 * at.multipliers, in_a)]
    response = [] if at.response is None else [at.response.solve(at.response.from_contract(move), PRODUCT_ACCURACY)]
    length = max([peak(move / lane.contract.size_at(at.x)), *(peak(x / lane.action.size_at(at.a)) for x in response)])
    for step in (MOVE / length, -MOVE / length) if length else ():
        there = at.moved(lane.contract.project(at.x + step * move), FINEST_RESPONSE)
        terms.append([x / (2 * step) for x in _slopes_of_lagrangian(there, names, 1.0, at.multipliers, 0 * in_a)])
    return [torch.stack(parts).sum(0) for parts in zip(*terms, strict=True)]


def _followed(lane: Lane, names: Sequence[str]) -> tuple[list[Tensor], list[Tensor]]:
    """The lane's `given`, and these parameters in it, which autograd follows."""
    given, places = list(lane.given), [1 + list(lane.model.batch.params).index(name) for name in names]
    for place in places:
        given[place] = given[place].clone().requires_grad_()
    return given, [given[place] for place in places]


@torch.enable_grad()
def _slopes_of_sum(at: PrincipalAt, names: Sequence[str], weights: Statics) -> tuple[Tensor, ...]:
    """Of the part of R that weighs t and a: in the action, in the contract and in each parameter."""
    lane = at.stage.lane
    (given, params), a, x = _followed(lane, names), at.a.clone().requires_grad_(), at.x.clone().requires_grad_()
    action = lane.powered(a, given)
    reported = (lane.model.settle_one(action, *lane.unpacked(x, given)), weights.t), (action, weights.a)
    total = torch.stack([part @ weight.flatten() for part, weight in reported if weight.numel()]).sum()
    return slopes(total, [a, x, *params])


def _slopes_of_lagrangian(
    at: PrincipalAt, names: Sequence[str], of_u1: float, of_rows: Tensor, more_in_a: Tensor
) -> list[Tensor]:
    """In each parameter, of u1 and the rows under these weights, and of the agent's conditions under the adjoint."""
    in_a, in_x, pinned = at.pull_back(of_u1, of_rows)
    adjoint = at.through_response(in_a + more_in_a, in_x, pinned, FINEST_RESPONSE)[1]
    with torch.enable_grad():
        (given, params), a = _followed(at.stage.lane, names), at.a.clone().requires_grad_()
        total = at.output_weights(of_u1, of_rows) @ at.stage.lane.evaluate(a, at.x, given)
        if adjoint is not None:
            total = total + adjoint @ at.stage.agent.conditions(a, at.x, given)[1]
        return list(slopes(total, params))
