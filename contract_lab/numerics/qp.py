"""A batch of convex quadratic programs with a dense curvature and few variables, by a dual active-set method."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.numerics.batched import solve, take, times, where_true

SOFTNESS = 1e-13  # a row gives way by this much per unit of multiplier, so dependent or clashing rows stay solvable
LEAST_BREACH = 1e-14  # a limit is taken in only if it is passed by more than rounding


class Program(NamedTuple):
    """Maximise g'd - d'Bd/2 with lower <= (d, A d) <= upper. B is positive definite and all entries are O(1)."""

    gradient: Tensor  # [runs, D]
    curvature: Tensor  # [runs, D, D]
    rows: Tensor  # [runs, p, D]
    lower: Tensor  # [runs, D + p]
    upper: Tensor


def solve_program(program: Program, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The step [runs, D] and multipliers [runs, D + p], which are positive at a lower limit.

    The signs of `guess` name the limits expected to bind. Rows that cannot all hold are met in least squares.
    """
    possible = torch.where(guess > 0, program.lower, program.upper).isfinite()
    side = torch.where(program.lower == program.upper, 1.0, guess.sign() * possible)
    multipliers = torch.zeros_like(guess)
    step = torch.zeros_like(program.gradient)
    live = torch.arange(len(guess), device=guess.device)
    for _ in range(10 + 4 * guess.shape[1]):
        step[live], aim = _on_working_set(program, side)
        # Move towards the new multipliers until one changes sign, and release its limit.
        now = multipliers[live]
        wrong = (side * aim < 0) & (program.lower < program.upper)
        share, blocking = torch.where(wrong, now / (now - aim), 2.0).min(1, keepdim=True)
        blocked = share < 2
        released = torch.zeros_like(wrong).scatter(1, blocking, blocked)
        multipliers[live] = torch.where(blocked, now + share * (aim - now), aim).masked_fill(released, 0.0)
        # Otherwise take in the most violated limit.
        reached = torch.cat([step[live], times(program.rows, step[live])], 1)
        below, above = program.lower - reached, reached - program.upper
        worst, entering = torch.maximum(below, above).masked_fill(side != 0, 0.0).max(1, keepdim=True)
        violated = (worst > LEAST_BREACH) & ~blocked
        entered = torch.zeros_like(wrong).scatter(1, entering, violated)
        side = torch.where(entered, (below - above).sign(), side.masked_fill(released, 0.0))
        going = where_true((blocked | violated)[:, 0])
        if not len(going):
            break
        if len(going) < len(live):
            live, program, side = live[going], take(program, going), side[going]
    return step, multipliers


def _on_working_set(program: Program, side: Tensor) -> tuple[Tensor, Tensor]:
    """The optimum with the limits in `side` held as equalities."""
    size = program.gradient.shape[1]
    held = side != 0
    limit = torch.where(side > 0, program.lower, program.upper).masked_fill(~held, 0.0)
    free = ~held[:, :size]
    rows = program.rows * held[:, size:, None]
    pull = program.gradient - times(program.curvature, limit[:, :size])
    rhs = torch.cat([pull * free, times(rows, limit[:, :size]) - limit[:, size:]], 1)
    rows = rows * free[:, None]
    matrix = torch.diag_embed(torch.cat([held[:, :size].to(rhs), -1.0 * ~held[:, size:] - rhs.new_tensor(SOFTNESS)], 1))
    matrix[:, :size, :size] += program.curvature * (free[:, None] & free[:, :, None])
    matrix[:, size:, :size] = -rows
    matrix[:, :size, size:] = -rows.mT
    solution = solve(matrix, rhs[..., None])[..., 0]
    step, of_rows = solution[:, :size] + limit[:, :size], solution[:, size:]
    of_bounds = times(program.curvature, step) - program.gradient - times(program.rows.mT, of_rows)
    return step, torch.cat([of_bounds, of_rows], 1) * held
