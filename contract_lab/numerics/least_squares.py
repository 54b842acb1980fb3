"""Move a point as little as possible so that some equations hold, by the Gauss-Newton method."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from contract_lab.numerics.cg import Operator
from contract_lab.numerics.krylov import Krylov
from contract_lab.numerics.line_search import Trial, backtrack, capped
from contract_lab.numerics.spaces import Space, unblocked
from contract_lab.numerics.vectors import Map, dot

FITTING_STEPS, NORMAL_STEPS = 8, 200  # of Gauss-Newton, and of CG on its normal equations
NORMAL_RESIDUAL = 1e-5  # to which those are solved
FITTING_TRIES = 3  # shares of one step
NO_RESIDUAL = 1e-9  # share of the first residual that counts as none
NO_PROGRESS = 0.98  # a step that leaves this share of the residual ends the search


class Equations(NamedTuple):
    residual: Tensor
    change: Map  # of the residual along a move of the point
    transposed: Map


class _Fit(NamedTuple):
    x: Tensor
    equations: Equations
    squares: float


def gauss_newton(space: Space, x: Tensor, root: Tensor, equations: Callable[[Tensor], Equations]) -> Tensor:
    """Moves are measured in units of `root`. Where the equations cannot hold, their squares are made least."""

    def fit(x: Tensor) -> _Fit:
        found = equations(x)
        return _Fit(x, found, dot(found.residual, found.residual))

    def attempt(here: _Fit, step: Tensor, share: float) -> Trial[_Fit]:
        there = fit(space.project(here.x + share * step))
        return Trial(there, there.squares < here.squares)

    here, krylov = fit(x), Krylov(NORMAL_STEPS, NORMAL_RESIDUAL)
    enough = NO_RESIDUAL**2 * here.squares
    for _ in range(FITTING_STEPS):
        if not here.squares > enough:
            break
        step, before = _step(space, here.x, root, here.equations, krylov), here.squares
        here = backtrack(functools.partial(attempt, here, step), tries=FITTING_TRIES) or here
        if here.squares > NO_PROGRESS**2 * before:
            break
    return here.x


def _step(space: Space, x: Tensor, root: Tensor, here: Equations, krylov: Krylov) -> Tensor:
    downhill = -here.transposed(here.residual)
    unit = root * unblocked(x, downhill, space.bounds.lower, space.bounds.upper)
    normal = Operator(lambda vector: unit * here.transposed(here.change(unit * vector)))
    return capped(unit * krylov.solve(normal, unit * downhill, NORMAL_RESIDUAL).x, space.size_at(x), downhill)[0]
