"""Move a contract as little as possible so that some equations hold."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from contract_lab.kernels.fused.operators import Operator
from contract_lab.solvers.implicit import Map
from contract_lab.solvers.matrix_free.ascent import capped
from contract_lab.solvers.matrix_free.curvature import FINEST_RESIDUAL
from contract_lab.solvers.matrix_free.principal import Stage
from contract_lab.solvers.matrix_free.space import Space, dot, unblocked
from contract_lab.solvers.matrix_free.systems import Krylov

STEPS, CG_STEPS = 8, 200
SOLVED = 1e-9  # share of the first residual that counts as none
STUCK = 0.98  # a step that leaves this share of the residual ends the search


class Equations(NamedTuple):
    residual: Tensor
    change: Map  # of the residual along a move of the contract
    transposed: Map


def gauss_newton(space: Space, x: Tensor, root: Tensor, equations: Callable[[Tensor], Equations]) -> Tensor:
    """Moves are measured in units of `root`. Where the equations cannot hold, their squares are made least."""
    here, krylov = equations(x), Krylov(CG_STEPS, FINEST_RESIDUAL)
    first = left = dot(here.residual, here.residual)
    for _ in range(STEPS):
        if not left > SOLVED**2 * first:
            break
        step, before = _step(space, x, root, here, krylov), left
        for share in (1.0, 0.3, 0.1):
            there = equations(trial := space.project(x + share * step))
            if (squares := dot(there.residual, there.residual)) < left:
                x, here, left = trial, there, squares
                break
        if left > STUCK**2 * before:
            break
    return x


def _step(space: Space, x: Tensor, root: Tensor, here: Equations, krylov: Krylov) -> Tensor:
    downhill = -here.transposed(here.residual)
    unit = root * unblocked(x, downhill, space.bounds.lower, space.bounds.upper)
    normal = Operator(lambda vector: unit * here.transposed(here.change(unit * vector)))
    return capped(unit * krylov.solve(normal, unit * downhill, FINEST_RESIDUAL).x, space.size_at(x), downhill)[0]


def implementing(stage: Stage, x: Tensor, a: Tensor, counted: Tensor) -> Tensor:
    """The contract near `x` under which the agent is stationary at `a` in the `counted` actions."""
    space, mask = stage.lane.contract, counted.to(a)

    def equations(x: Tensor) -> Equations:
        at = stage.agent.at(a, x)
        return Equations(mask * at.gradient, lambda move: mask * at.from_contract(move), at.to_contract)

    return gauss_newton(space, x, space.size_at(x), equations)
