"""The cheapest schedule that implements an action, by Newton's method on the concave dual.

The rows are participation, the first-order condition, and one for each deviation. With multipliers y, the wage at
each outcome depends only on the index y'ratios, so a few unknowns stand for the whole schedule.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.kernels.oracle import slope
from contract_lab.solvers.dense.qp import Program, solve_program
from contract_lab.solvers.schedule.economy import Economy
from contract_lab.solvers.schedule.grids import Outcomes
from contract_lab.solvers.schedule.wage_curve import Pay, WageCurve
from contract_lab.solvers.tensors import ROUNDING, TINY, outer, put, take, times, where_true

LARGEST_LOG_RATIO = 300.0


class Rows(NamedTuple):
    """weights @ utility >= needed, for each of a batch of actions."""

    mass: Tensor  # [actions, outcomes]
    weights: Tensor  # [actions, rows, outcomes]
    ratios: Tensor  # weights / mass, worked out in logs
    needed: Tensor  # [actions, rows]
    least: Tensor  # [actions, rows] limits of the multipliers
    most: Tensor


class Dual(NamedTuple):
    y: Tensor  # [actions, rows]
    pay: Pay
    cost: Tensor  # [actions] a lower bound on the expected cost of the wages, tight at the solution
    missing: Tensor  # [actions, rows] needed less what the schedule gives


def own_rows(economy: Economy, outcomes: Outcomes, a: Tensor) -> tuple[Rows, Tensor, Tensor]:
    """Participation and the first-order condition, with the log masses and the utility at the floor."""
    log_mass, score = outcomes.log_mass(economy, a), economy.score(a, outcomes.x)
    mass = log_mass.exp()
    ratios = torch.stack([torch.ones_like(score), score - (mass * score).sum(1, keepdim=True)], 1)
    with torch.enable_grad():
        point = a.detach().requires_grad_()
        base = economy.at_floor(point)
        marginal = slope(base, point)
    marginal = marginal.masked_fill(marginal.abs() < economy.negligible_slope, 0.0)
    reservation, base = economy.reservation(), base.detach()
    needed = torch.stack([torch.zeros_like(a) if reservation is None else reservation - base, -marginal], 1)
    # At a bound of the action the agent may press outwards, so the first-order condition has one sign.
    least = torch.stack([0 * a, torch.where(a >= economy.highest, 0 * a, -torch.inf)], 1)
    most = torch.stack(
        [0 * a + (0 if reservation is None else torch.inf), torch.where(a <= economy.lowest, 0 * a, torch.inf)], 1
    )
    return Rows(mass, ratios * mass[:, None], ratios, needed, least, most), log_mass, base


def with_deviations(rows: Rows, log_mass: Tensor, base: Tensor, log_others: Tensor, base_others: Tensor) -> Rows:
    """Adds a row for each other action: log_others is [actions, k, outcomes] and base_others [actions, k]."""
    ratios = 1 - (log_others - log_mass[:, None]).clamp_max(LARGEST_LOG_RATIO).exp()
    needed = base_others - base[:, None]
    added = (rows.mass[:, None] - log_others.exp(), ratios, needed, 0 * needed, 0 * needed + torch.inf)
    return Rows(rows.mass, *(torch.cat(pair, 1) for pair in zip(rows[1:], added, strict=True)))


def first_guess(rows: Rows, curve: WageCurve, effort_cost: Tensor) -> Tensor:
    """Pay that covers participation and effort, with the slope that a small-risk approximation gives."""
    level = curve.index_for(torch.maximum(rows.needed[:, 0], effort_cost))
    information = (rows.weights[:, 1] * rows.ratios[:, 1]).sum(1)
    tilt = rows.needed[:, 1] / (curve(level).give * information + TINY)
    tilt = torch.where(rows.most[:, 0] > 0, tilt, tilt + level / information.sqrt())
    return torch.stack([level, tilt], 1).nan_to_num(0.0).clamp(rows.least, rows.most)


def index_of(rows: Rows, y: Tensor) -> Tensor:
    return (y[:, None] @ rows.ratios)[:, 0]


def evaluate(rows: Rows, curve: WageCurve, y: Tensor) -> Dual:
    pay = curve(index_of(rows, y))
    missing = rows.needed - (rows.weights @ pay.utility[..., None])[..., 0]
    return Dual(y, pay, curve.price * (rows.mass * pay.wage).sum(1) + (y * missing).sum(1), missing)


def solve_dual(
    rows: Rows, curve: WageCurve, y: Tensor, ceiling: Tensor, goal: float, steps: int
) -> tuple[Dual, Tensor]:
    """The dual's maximum, and which actions reached it. An action stops once its cost is known to pass `ceiling`."""
    with torch.inference_mode():  # trims every small operation's overhead
        dual, solved = _maximise(rows, curve, y, ceiling, goal, steps)
    return take(dual, torch.arange(len(y), device=y.device)), solved


def _maximise(rows: Rows, curve: WageCurve, y: Tensor, ceiling: Tensor, goal: float, steps: int) -> tuple[Dual, Tensor]:
    dual = evaluate(rows, curve, y.clone())
    solved = torch.zeros_like(dual.cost, dtype=torch.bool)
    live = torch.arange(len(y), device=y.device)
    for _ in range(steps):
        own, now = take(rows, live), take(dual, live)
        stakes = (
            (own.weights.abs() @ now.pay.utility[..., None])[..., 0] + own.needed.abs() + TINY
        )  # of each row's terms
        pressed = (now.y - own.least > 0) | (now.missing > 0), (own.most - now.y > 0) | (now.missing < 0)
        met = (now.missing.abs() <= goal * stakes) | ~(pressed[0] & pressed[1])
        solved[live] = met.all(1)
        going = where_true(~met.all(1) & (now.cost <= ceiling[live]))
        if not len(going):
            break
        live = live[going]
        _line_search(rows, curve, dual, live, _newton_move(own, now, curve, stakes)[going])
    return dual, solved


def _newton_move(rows: Rows, dual: Dual, curve: WageCurve, stakes: Tensor) -> Tensor:
    hessian = (rows.weights * dual.pay.give[:, None]) @ rows.ratios.mT
    # With every wage on its floor the dual is linear; the ridge then gives a long step for the search to cut back.
    typical = (rows.mass * index_of(rows, dual.y).abs().clamp_min(curve.ends[0])).sum(1, keepdim=True)
    ridge = 1e-7 * stakes * rows.weights.abs().sum(2) / typical
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    scale = torch.maximum(diagonal, ridge).clamp_min(TINY).rsqrt()
    curvature = hessian * outer(scale) + torch.diag_embed((ridge - diagonal).clamp_min(0) * scale**2 + 1e-12)
    unit = (
        dual.missing * scale * (rows.least < rows.most) * ((dual.y != 0) | (dual.missing > 0) | (rows.least < 0))
    ).abs().amax(1, keepdim=True) + TINY
    limits = ((limit - dual.y) / scale / unit for limit in (rows.least, rows.most))
    gradient = (dual.missing * scale / unit).clamp(-1e12, 1e12)
    at_limit = (dual.y <= rows.least).to(scale) * (gradient < 0) - (dual.y >= rows.most).to(scale) * (gradient > 0)
    move, multipliers = solve_program(Program(gradient, curvature, curvature[:, :0], *limits), at_limit)
    move = torch.where(multipliers != 0, -dual.y, move * scale * unit)
    # With few wages off the floor the Hessian is singular, and the step along its null space has no natural length.
    change = (rows.mass * index_of(rows, move).abs()).sum(1, keepdim=True)
    return move * (10 * typical / change).nan_to_num(1.0).clamp_max(1)


def _line_search(rows: Rows, curve: WageCurve, dual: Dual, live: Tensor, move: Tensor) -> None:
    """Moves `dual` in place. The dual is concave, so a step that ends still rising is a gain even below rounding."""
    for _ in range(30):
        own, now = take(rows, live), take(dual, live)
        trial = evaluate(own, curve, (now.y + move).clamp(own.least, own.most))
        before, after = times(move[:, None], now.missing)[:, 0], times(move[:, None], trial.missing)[:, 0]
        gain = trial.cost - now.cost
        faint = gain.abs() <= 1e3 * ROUNDING * (now.cost.abs() + (now.y * own.needed).abs().sum(1))
        accept = (after >= 0) | (gain > 0.1 * before) | (faint & (after > -0.5 * before))
        put(dual, live[accept], take(trial, accept))
        if accept.all():
            return
        # The top of the parabola through the value and slope here and the value there.
        shrink = (before / (2 * (before - gain))).nan_to_num(0.0).clamp(0.05, 0.5)
        live, move = live[~accept], (move * shrink[:, None])[~accept]
