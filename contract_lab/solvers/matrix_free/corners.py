"""Get actions off their bounds, where the hypergradient is zero."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.numerics.lbfgs import INEXACT
from contract_lab.numerics.least_squares import Equations, gauss_newton
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import peak, probe

RELEASE_STEP = 0.05  # in sizes: the furthest that a released action starts from its bound
REACHED = 1e-3  # share of the agent's pressure on a bound that may be left when it counts as removed


def released(stage: Stage, start: Iterate, tolerance: float) -> Iterate | None:
    """A start with every action off its bound that the principal would want there, if the agent were just willing."""
    space, sides = stage.lane.action, stage.lane.action.sides(start.a)
    if not (stage.has_corners and sides.any()):
        return None
    threshold = dataclasses.replace(
        start.with_pins(sides, start.a), x=implementing(stage, start.x, start.a, space.movable)
    )
    at = PrincipalAt(stage, threshold, INEXACT * tolerance)
    wanted = at.pulls_inward(sides, tolerance) & _is_unpressed(at, start, tolerance)
    if not wanted.any():
        return None
    size = space.size_at(start.a)
    pull = at.pull() * size
    a = space.project(start.a + RELEASE_STEP * size * wanted * pull / (max(peak(at.in_a * size), peak(pull)) + TINY))
    pins = None if start.pins is None else start.pins * ~wanted
    counted = (sides == 0) | wanted | (False if pins is None else pins != 0)
    return dataclasses.replace(start.with_pins(pins, a), x=implementing(stage, start.x, a, counted & space.movable))


def _is_unpressed(at: PrincipalAt, start: Iterate, tolerance: float) -> Tensor:
    """Actions whose pressure at `start` is gone, but for what a move of the contract by the tolerance would remove."""
    before = at.stage.agent.at(start.a, start.x)
    hair = tolerance * before.from_contract(at.stage.choice.size_at(at.x)).abs()
    return at.rows[at.iterate.first_pin :] <= REACHED * before.gradient.abs() + hair


def ties_broken(stage: Stage, start: Iterate) -> Iterate:
    """An action in which the agent's utility is linear has no peak between its bounds: pin it at the better one."""
    space, a = stage.lane.action, start.a
    if not stage.has_corners:
        return start
    linear = stage.agent.at(space.typical, stage.lane.usual_contract()).along(probe(a, 0)) == 0
    if not linear.any():
        return start
    up = stage.lane.outputs(a, start.x).in_action(stage.lane.weights(1.0)) > 0
    edge = torch.where(up, space.bounds.upper, space.bounds.lower)
    a = torch.where(linear & edge.isfinite() & (space.sides(a) == 0), edge, a)
    return start.with_pins(torch.where(linear, space.sides(a), 0.0 if start.pins is None else start.pins), a)


def implementing(stage: Stage, x: Tensor, a: Tensor, counted: Tensor) -> Tensor:
    """The contract near `x` under which the agent is stationary at `a` in the `counted` actions."""
    space, mask = stage.lane.contract, counted.to(a)

    def equations(x: Tensor) -> Equations:
        at = stage.agent.at(a, x)
        return Equations(mask * at.gradient, lambda move: mask * at.from_contract(move), at.to_contract)

    return gauss_newton(space, x, space.size_at(x), equations)
