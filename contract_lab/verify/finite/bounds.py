"""A bound on u1 under each of finitely many actions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import NOBODY, Menu, ScheduleMenu
from contract_lab.forms.premises import Premise
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.verify.dual_bound import CANCELLED, affine_gain, separable_gain

TABLE_SCAN_RATIO = 3.0


class _Lagrangians(NamedTuple):
    """Each is a sum over its parts of weights @ (the values of one action), less a constant."""

    owner: Tensor  # [parts] the Lagrangian; each one's first part is its own action
    action: Tensor  # [parts]
    weights: Tensor  # [parts, columns]
    constant: Tensor  # [lagrangians]

    def total(self, parts: Tensor, dim: int = 0) -> Tensor:
        shape = [*parts.shape[:dim], len(self.constant), *parts.shape[dim + 1 :]]
        return parts.new_zeros(shape).index_add_(dim, self.owner, parts)


class Bound(NamedTuple):
    value: float = math.inf  # -inf for an action that is impossible
    rounding: float = 0.0
    proved: bool = False  # otherwise it is only the most that a search of the Lagrangian found


def dual_bounds(menu: Menu, premise: Premise, attempts: dict[int, Attempt]) -> dict[int, Bound]:
    """Bound u1 under each action by the maximum of its Lagrangian.

    An action claimed to be impossible is so if its weighted rows, without u1, are negative under every contract.
    """
    if premise.relaxed is not None:
        relaxed = {action: attempt.relaxed for action, attempt in attempts.items() if attempt.relaxed is not None}
        return dict.fromkeys(attempts, Bound()) | (dual_bounds(*premise.relaxed, relaxed) if relaxed else {})
    if not premise.separable:
        return dict.fromkeys(attempts, Bound())
    t = menu.bounds.clamp(menu.actions.new_tensor(np.stack([attempt.t for attempt in attempts.values()])))
    lagrangians = _lagrangians(menu, attempts, np.zeros(0) if premise.affine else menu.order_columns)
    values, gain = _affine(menu, lagrangians, t) if premise.affine else _separable(menu, premise, lagrangians, t)
    weighted = torch.where(lagrangians.weights != 0, lagrangians.weights * values, 0.0)
    most = (lagrangians.total(weighted.sum(1)) - lagrangians.constant + gain).nan_to_num(math.inf, math.inf, math.inf)
    rounding = CANCELLED / 100 * lagrangians.total(weighted.abs().sum(1)).nan_to_num(0.0, 0.0)
    bounds = {}
    for (action, attempt), value, error in zip(attempts.items(), most.tolist(), rounding.tolist(), strict=True):
        if attempt.outcome == Outcome.INFEASIBLE:
            value = -math.inf if value < -error else math.inf
        bounds[action] = Bound(value, error, premise.missing is None and value < math.inf)
    return bounds


def _lagrangians(menu: Menu, attempts: dict[int, Attempt], ironed: np.ndarray) -> _Lagrangians:
    """Each action's Lagrangian, less the rows of the `ironed` columns, whose multipliers `separable_gain` finds."""
    owners, actions, weights, constants = [], [], [], []
    columns = menu.values(menu.everyone[:1], menu.some_contract[None]).shape[1]
    for owner, (action, attempt) in enumerate(attempts.items()):
        rows = menu.requirements(action)
        y = np.where(rows.equal, attempt.y, attempt.y.clip(0))
        used = np.flatnonzero((y != 0) & ~np.isin(rows.column, ironed) if len(ironed) else y)
        deviations = used[rows.other[used] != NOBODY]
        block = np.zeros((1 + len(deviations), columns))
        block[0] = np.bincount(rows.column[used], y[used], columns)
        block[0, PRINCIPAL] += attempt.outcome != Outcome.INFEASIBLE
        block[1 + np.arange(len(deviations)), rows.column[deviations]] = -y[deviations]
        owners += [owner] * len(block)
        actions += [action, *rows.other[deviations].tolist()]
        weights.append(block)
        constants.append(y[used] @ rows.least.cpu().numpy()[used])
    positions, numbers = menu.everyone.new_tensor, menu.actions.new_tensor
    return _Lagrangians(positions(owners), positions(actions), numbers(np.vstack(weights)), numbers(constants))


def _affine(menu: Menu, lagrangians: _Lagrangians, t: Tensor) -> tuple[Tensor, Tensor]:
    """Each part's values at its Lagrangian's contract, and what each Lagrangian can gain from there."""
    origin = menu.bounds.clamp(torch.zeros_like(t[0]))
    values, slopes = menu.slopes(origin)
    part, column = lagrangians.weights.nonzero().T
    owner, action = lagrangians.owner[part], lagrangians.action[part]
    moved = values[lagrangians.action].index_put(
        (part, column), (slopes[action, column] * (t[owner] - origin)).sum(1), True
    )
    terms = lagrangians.weights[part, column, None] * slopes[action, column]
    total, sizes = (torch.zeros_like(t).index_add_(0, owner, x) for x in (terms, terms.abs()))
    return moved, affine_gain(total, sizes, t, menu.bounds)


def _separable(menu: Menu, premise: Premise, lagrangians: _Lagrangians, t: Tensor) -> tuple[Tensor, Tensor]:
    owner, action = lagrangians.owner, lagrangians.action

    def terms(trials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        count = len(trials)
        found = menu.one_at_a_time(action.repeat(count), t[owner].repeat(count, 1), trials[:, owner].flatten(0, 1))
        weights = lagrangians.weights[:, None, : found.shape[2]]
        parts = torch.where(weights != 0, weights * found.unflatten(0, (count, -1)), 0.0)
        utility = _utility(menu, trials) if len(menu.order_columns) else trials
        return lagrangians.total(parts.sum(3), 1), lagrangians.total(parts.abs().sum(3), 1), utility

    order = None
    if len(menu.order_columns):
        on_a_grid = isinstance(menu, ScheduleMenu) and not menu.outcomes.complete
        order = menu.mass.mean(0) if on_a_grid else torch.ones_like(t[0])  # type: ignore[attr-defined]
    return menu.values(action, t[owner]), separable_gain(terms, t, menu.bounds, premise, TABLE_SCAN_RATIO, order).gain


def _utility(menu: Menu, wages: Tensor) -> Tensor:
    """The agent's utility of each wage if it were paid throughout. It rises, and makes the order's rows concave."""
    flat = wages.flatten()
    if isinstance(menu, ScheduleMenu):
        x = menu.outcomes.x[:1]
        return menu.wage.agent(menu.actions[:1], flat, x.expand(len(flat), *x.shape[1:])).reshape(wages.shape)
    values = menu.values(menu.everyone[:1].expand(len(flat)), flat[:, None].expand(-1, wages.shape[-1]))
    return values[:, AGENT].reshape(wages.shape)
