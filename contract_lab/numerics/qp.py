"""A batch of convex quadratic programs with a dense curvature and few variables, by a dual active-set method.

The work is many operations on tiny arrays. NumPy does those in half of torch's time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.numerics.batched import solve, take

SOFTNESS = 1e-13  # a row gives way by this much per unit of multiplier, so dependent or clashing rows stay solvable
LEAST_BREACH = 1e-14  # a limit is taken in only if it is passed by more than rounding


class Program(NamedTuple):
    """Maximise g'd - d'Bd/2 with lower <= (d, A d) <= upper. B is positive definite and all entries are O(1)."""

    gradient: Tensor  # [runs, D]
    curvature: Tensor  # [runs, D, D]
    rows: Tensor  # [runs, p, D]
    lower: Tensor  # [runs, D + p]
    upper: Tensor


class _Arrays(NamedTuple):
    """The same in NumPy."""

    gradient: np.ndarray
    curvature: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def solve_program(program: Program, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The step [runs, D] and multipliers [runs, D + p], which are positive at a lower limit.

    The signs of `guess` name the limits expected to bind. Rows that cannot all hold are met in least squares.
    """
    step, multipliers = _solve(_Arrays(*(x.numpy(force=True) for x in program)), guess.numpy(force=True))
    return torch.from_numpy(step).to(guess.device), torch.from_numpy(multipliers).to(guess.device)


@np.errstate(all="ignore")
def _solve(program: _Arrays, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    possible = np.isfinite(np.where(guess > 0, program.lower, program.upper))
    side = np.where(program.lower == program.upper, 1.0, _sign(guess) * possible)
    step, multipliers = np.zeros(program.gradient.shape), np.zeros(guess.shape)
    live, places = np.arange(len(guess)), np.arange(guess.shape[1])
    for _ in range(10 + 4 * len(places)):
        step[live], aim = _on_working_set(program, side)
        # Move towards the new multipliers until one changes sign, and release its limit.
        now = multipliers[live]
        shares = np.where((side * aim < 0) & (program.lower < program.upper), now / (now - aim), 2.0)
        share = shares.min(1, keepdims=True)
        blocked = share < 2
        released = blocked & (places == shares.argmin(1, keepdims=True))
        multipliers[live] = np.where(released, 0.0, np.where(blocked, now + share * (aim - now), aim))
        # Otherwise take in the most violated limit.
        reached = np.concatenate([step[live], _times(program.rows, step[live])], 1)
        below, above = program.lower - reached, reached - program.upper
        breaches = np.where(side != 0, 0.0, np.maximum(below, above))
        violated = (breaches.max(1, keepdims=True) > LEAST_BREACH) & ~blocked
        entered = violated & (places == breaches.argmax(1, keepdims=True))
        side = np.where(entered, _sign(below - above), np.where(released, 0.0, side))
        going = np.flatnonzero(blocked | violated)
        if not len(going):
            break
        if len(going) < len(live):
            live, program, side = live[going], take(program, going), side[going]
    return step, multipliers


def _on_working_set(program: _Arrays, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The optimum with the limits in `side` held as equalities."""
    size = program.gradient.shape[1]
    held = side != 0
    limit = np.where(held, np.where(side > 0, program.lower, program.upper), 0.0)
    free = ~held[:, :size]
    rows = program.rows * held[:, size:, None]
    pull = program.gradient - _times(program.curvature, limit[:, :size])
    rhs = np.concatenate([pull * free, _times(rows, limit[:, :size]) - limit[:, size:]], 1)
    rows = rows * free[:, None]
    diagonal = np.concatenate([held[:, :size], -1.0 * ~held[:, size:] - SOFTNESS], 1)
    matrix = diagonal[..., None] * np.eye(side.shape[1])
    matrix[:, :size, :size] += program.curvature * (free[:, None] & free[:, :, None])
    matrix[:, size:, :size] = -rows
    matrix[:, :size, size:] = -rows.swapaxes(1, 2)
    # NumPy's own solve would raise for the whole batch if one matrix were singular.
    solution = solve(torch.from_numpy(matrix), torch.from_numpy(rhs[..., None])).numpy()[..., 0]
    step, of_rows = solution[:, :size] + limit[:, :size], solution[:, size:]
    of_bounds = _times(program.curvature, step) - program.gradient - _times(program.rows.swapaxes(1, 2), of_rows)
    return step, np.concatenate([of_bounds, of_rows], 1) * held


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("kij,kj->ki", matrix, vector)


def _sign(x: np.ndarray) -> np.ndarray:
    """0 for NaN, which then names no limit."""
    return 1.0 * (x > 0) - (x < 0)
