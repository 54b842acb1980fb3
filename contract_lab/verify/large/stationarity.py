"""How far is the contract from a peak of the principal's objective, and is that peak a single point?"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from contract_lab.forms.large.curvature import COARSE, FINE, PRINCIPAL_RESIDUAL, Curvature, NewtonPoint
from contract_lab.forms.large.program import PrincipalAt
from contract_lab.forms.large.scales import Metric
from contract_lab.numerics.faces import Face, Shape
from contract_lab.numerics.krylov import UNEVEN, Krylov
from contract_lab.numerics.spaces import unblocked
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import dot, peak, probe
from contract_lab.verify.large.drift import drift

QUICK_STEPS = 16  # CG that solves a random system in these has met no curvature that coarse products could hide
QUICK_ACCURACY, CAREFUL_ACCURACY = 0.1, 1e-4  # of the Newton step, whose length is all that is wanted
SURE = 10.0  # after a quick solve the curvatures differ by less, so a slope this far inside needs no Newton step
RICH_STEPS = 40  # of CG under a rich contract: a table needs far fewer, and a network's system has no solution
FLAT_CURVATURE = 1e-8  # share of the typical curvature below which a direction is flat
LENT_CURVATURE = 1e-2  # the share lent to every direction, so that a step along a flat one measures its slope


class Stationarity(NamedTuple):
    distance: float
    saddle: bool
    flat: Tensor | None  # a direction along which u1 does not change
    in_value_only: bool = False  # u1 and the action have settled, and the contract has not


def measure_stationarity(at: PrincipalAt, metric: Metric, slack: float) -> Stationarity:
    """The length of one more Newton step. `slack` is a gain too small to count.

    A rich contract whose curvature is found to single out no peak has no such step, and is tested by its value.
    """
    lane, size = at.stage.lane, at.stage.choice.size_at(at.x)
    typical = metric.scale / len(size)
    idle = _idle_entries(at, metric, typical)
    face, shape, accuracy = _examined_face(at, metric, idle)
    if lane.has_rich_contract and shape.indefinite:  # there is no Newton step to measure
        return Stationarity(drift(at, metric), False, shape.weakest, in_value_only=True)
    slope = peak(face.uphill / size)
    at_most = slope / -shape.curvature if accuracy == QUICK_ACCURACY and slope else math.inf
    if at_most <= lane.settings.tolerance / SURE and at.stage.choice.projection is None:
        return Stationarity(at_most, False, None if idle is None else idle.to(size))
    step = face.newton_step(accuracy)
    distance = peak(step.x / size)
    curved = shape.definite and not -shape.curvature <= FLAT_CURVATURE * typical * float(
        (shape.weakest / size).square().sum()
    )
    if curved or (shape.definite and math.isnan(shape.curvature)):
        # What CG left over may lie along the flattest direction, where it hides the longest step.
        if slope and at.stage.choice.projection is None:
            left_over = float((face.uphill - face.operator(step.x)).norm() / face.uphill.norm())
            distance += left_over * slope / -shape.curvature
        return Stationarity(distance, False, None if idle is None else idle.to(size))
    if abs(dot(face.uphill, step.x)) * min(1.0, 1 / (distance + TINY)) <= slack:
        damping = LENT_CURVATURE * typical
        damped = NewtonPoint(at, _krylov(at, metric, lane.settings.cg_steps, damping), FINE, damping)
        distance = peak(damped.face.newton_step(CAREFUL_ACCURACY).x / size)
    else:
        distance = max(distance, peak(face.uphill * size) / typical)
    if lane.has_rich_contract and not distance <= lane.settings.tolerance:
        return Stationarity(drift(at, metric), False, shape.weakest, in_value_only=True)
    return Stationarity(distance, shape.indefinite, shape.weakest)


def _idle_entries(at: PrincipalAt, metric: Metric, typical: float) -> Tensor | None:
    """Free entries with neither slope nor curvature, such as the pay for a task not done or an outcome never seen."""
    space = at.stage.choice
    size, lower, upper = space.size_at(at.x), space.bounds.lower, space.bounds.upper
    faint = ~metric.matters | ((size / metric.root).square() <= FLAT_CURVATURE * typical)
    if space.projection is not None or not faint.any():
        return None
    free = unblocked(at.x, at.gradient, lower, upper)
    felt = Curvature(at, COARSE).times(size * probe(size, 5) * free).abs() * size
    level = (at.gradient * size).abs() <= at.stage.lane.settings.tolerance * LENT_CURVATURE * typical
    idle = faint & level & (felt <= UNEVEN * FLAT_CURVATURE * typical) & (free | (at.gradient == 0)) & (lower < upper)
    return idle if idle.any() else None


def _krylov(at: PrincipalAt, metric: Metric, steps: int, damping: float = 0.0) -> Krylov:
    scaling = 1 / (metric.root**-2 + damping / at.stage.choice.size_at(at.x) ** 2)
    uneven = at.stage.choice.projection is None and peak(scaling) > UNEVEN * float(scaling.min())
    steps = min(steps, at.stage.lane.settings.cg_steps, RICH_STEPS if at.stage.lane.has_rich_contract else steps)
    return Krylov(steps, PRINCIPAL_RESIDUAL, scaling if uneven else None)


def _examined_face(at: PrincipalAt, metric: Metric, idle: Tensor | None) -> tuple[Face, Shape, float]:
    """The free directions, their curvature, and the accuracy that a Newton step on them needs."""
    moving, lane = None if idle is None else ~idle, at.stage.lane
    if not (lane.has_rich_contract or at.multipliers.any() or at.stage.agent.krylov.hard):
        face = NewtonPoint(at, _krylov(at, metric, QUICK_STEPS), COARSE, moving=moving).face
        shape = face.shape()
        if shape.definite:
            return face, shape, QUICK_ACCURACY
    face = NewtonPoint(at, _krylov(at, metric, lane.settings.cg_steps), FINE, moving=moving).face
    return face, face.shape(), CAREFUL_ACCURACY
