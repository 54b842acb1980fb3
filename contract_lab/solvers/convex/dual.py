"""The cheapest schedule that meets rows which are linear in the utility of the wage, by Newton's method on the dual.

With multipliers y, the wage at each outcome depends only on the index y'ratios, so a few unknowns stand for the whole
schedule. At every step the dual's value bounds the principal's from above.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.numerics.diagonal_qp import complementary
from contract_lab.numerics.line_search import Sloped, level_off
from contract_lab.numerics.tolerances import EPS, TINY
from contract_lab.solvers.convex.pay import Pay, Payer

EXACT_ROWS = 1e-13  # relative error of the rows at which an answer is final
ACCEPTABLE = 1e-9  # the same, where rounding stops the steps short of that
MAX_DUAL_STEPS, LINE_STEPS = 200, 24
PLAIN_NEWTON_STEPS = 10  # Newton steps, after which every other one is followed by a search along one multiplier
NEW_DEVIATIONS = 3  # broken rows taken into one step; neighbouring deviations are nearly the same row
# With every wage on its floor the dual is linear; this gives a long step for the search to cut back.
LINEAR_DUAL_RIDGE = 1e-7
LONGEST_STEP = 10.0  # times the mean index; multipliers that run beyond the wage curve give the judge no bound


class Rows(NamedTuple):
    """weights @ utility >= needed, or == where `equal`."""

    weights: np.ndarray  # [rows, outcomes]
    ratios: np.ndarray  # weights / mass, worked out apart where the mass underflows
    needed: np.ndarray  # [rows]
    equal: np.ndarray  # [rows]
    rounding: np.ndarray  # [rows] rounding in `needed`, which is a difference


class Dual(NamedTuple):
    y: np.ndarray  # [rows]
    indices: np.ndarray  # [outcomes]
    pay: Pay
    value: float  # to the principal, of that pay
    bound: float  # on the value of any schedule that meets the rows
    slack: np.ndarray  # [rows] what the pay gives beyond what is needed
    error: float = math.inf  # the worst miss of a row, relative to its terms

    @property
    def solved(self) -> bool:
        return self.error <= ACCEPTABLE


def evaluate(rows: Rows, payer: Payer, y: np.ndarray, near: Pay | None = None) -> Dual:
    index = y @ rows.ratios
    pay = payer(index, near)
    slack, value = rows.weights @ pay.utility - rows.needed, float(payer.mass @ pay.payoff.value)
    return Dual(y, index, pay, value, value + float(y @ slack), slack)


def flat_start(rows: Rows, payer: Payer, participation: int | None) -> np.ndarray:
    """The multipliers of a flat wage that just meets participation: about those of the first best."""
    y = np.zeros(len(rows.needed))
    if participation is not None:
        total = float(rows.weights[participation].sum())
        inverse_marginal = payer.curve.inverse_marginal_at(rows.needed[participation] / total)
        if inverse_marginal > payer.curve.ends[0]:
            y[participation] = inverse_marginal * float(payer.mass @ payer.price_at(inverse_marginal)) / total
    return y


def solve_dual(
    rows: Rows,
    payer: Payer,
    y: np.ndarray,
    cutoff: float = -math.inf,
    goal: float = EXACT_ROWS,
    steps: int = MAX_DUAL_STEPS,
) -> Dual:
    """The dual's minimum. It stops early once the bound is below `cutoff`, or shows that no schedule meets the rows."""
    sizes, dual = np.abs(rows.weights), evaluate(rows, payer, y)
    last = dual
    for step in in_time(range(steps)):
        if dual.bound < cutoff:
            break
        misses, scales = _misses(rows, sizes, payer, dual)
        dual = dual._replace(error=float(misses.max(initial=0.0)))
        if last.solved and not dual.error < last.error:  # what is left is rounding
            return last
        if not dual.error > goal or (step % 8 == 7 and dual.bound < payer.least_value):
            break
        moved = _along(rows, payer, dual, _newton_move(rows, sizes, payer, dual, misses, scales))
        if not dual.solved and step > PLAIN_NEWTON_STEPS and step % 2:
            moved = _meet_one_row(rows, payer, moved or dual, int(misses.argmax())) or moved
        if moved is None:
            break
        last, dual = dual, moved
    return dual


def _misses(rows: Rows, sizes: np.ndarray, payer: Payer, dual: Dual) -> tuple[np.ndarray, np.ndarray]:
    """How far each row is from complementary slackness, beyond rounding and relative to its scales; and the scales."""
    utility, tight = dual.pay.utility, rows.equal | (dual.y != 0)
    varying = utility - payer.mass @ utility
    scales = sizes @ np.abs(varying) + np.abs(dual.slack - rows.weights @ varying) + TINY
    rounding = (
        8 * EPS * (sizes @ (np.abs(utility) + 8 * dual.pay.utility_slope * np.abs(dual.indices)) + np.abs(rows.needed))
        + rows.rounding
    )
    return np.maximum(np.where(tight, np.abs(dual.slack), -dual.slack) - rounding, 0.0) / scales, scales


def _newton_move(
    rows: Rows, sizes: np.ndarray, payer: Payer, dual: Dual, misses: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Towards the minimum of the dual's quadratic model, over the rows that bind and the few most broken."""
    tight, pay = rows.equal | (dual.y != 0), dual.pay
    taken = tight | (misses > 0)
    if len(taken) > NEW_DEVIATIONS and np.count_nonzero(taken & ~tight) > NEW_DEVIATIONS:
        taken = tight.copy()
        taken[np.argpartition(np.where(tight, 0.0, -misses), NEW_DEVIATIONS)[:NEW_DEVIATIONS]] = True
    hessian = payer.curvature(pay, rows.weights[taken], rows.ratios[taken])
    typical = max(float(payer.mass @ np.abs(dual.indices)), payer.least_index(pay))
    ridge = LINEAR_DUAL_RIDGE / typical * (scales * sizes.sum(1))[taken]
    hessian.flat[:: len(hessian) + 1] = np.maximum(hessian.diagonal(), ridge)
    move = np.zeros(len(taken))
    move[taken] = complementary(hessian, (dual.slack * (misses > 0))[taken], rows.equal[taken], dual.y[taken])
    return move * min(1.0, LONGEST_STEP * typical / (float(payer.mass @ np.abs(move @ rows.ratios)) + TINY))


def _along(rows: Rows, payer: Payer, dual: Dual, move: np.ndarray) -> Dual | None:
    """A point at which the dual's slope along the move has halved, so that a step which meets a kink passes it."""
    fall = -float(move @ dual.slack)
    rounding = 1e3 * EPS * (abs(dual.value) + float(np.abs(dual.y) @ np.abs(rows.needed)))

    def attempt(share: float) -> Sloped[Dual]:
        trial = evaluate(rows, payer, dual.y + share * move, dual.pay)
        return Sloped(trial, float(move @ trial.slack) / fall, trial.bound <= dual.bound + rounding)

    found = level_off(attempt, 0.5, LINE_STEPS) if fall > 0 else None
    return None if found is None or (found.y == dual.y).all() else found


def _meet_one_row(rows: Rows, payer: Payer, dual: Dual, row: int) -> Dual | None:
    """Bisect on the logarithm of one multiplier, which may be many powers of ten from where it is.

    Newton's method crawls there if the dual bends far more at the start, as where the utility has no curvature.
    """
    short, y = dual.slack[row] < 0, dual.y.copy()
    if rows.equal[row] or not (short or y[row] > 0):
        return None
    widest = (np.abs(dual.indices).max() + payer.least_index(dual.pay)) / (np.abs(rows.ratios[row]).max() + TINY)
    near, stride, far, best = math.log(y[row] or EPS * widest), 1.0 if short else -1.0, None, None
    for _ in range(LINE_STEPS):
        place = near + stride if far is None else (near + far) / 2
        y[row] = math.exp(min(place, 300.0))
        trial = evaluate(rows, payer, y.copy(), dual.pay)
        if (trial.slack[row] < 0) == short and math.isfinite(trial.bound):
            near, best, stride = place, trial, 2 * stride
        else:
            far = place
        if abs(stride) > 256 or (far is not None and abs(far - near) < 0.3):
            break
    return best
