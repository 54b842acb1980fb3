"""The test of a contract whose entries are not unique, as a network's weights are not.

Such entries go on changing long after u1 and the action have stopped, so the length of a Newton step says nothing. The
judge asks instead what u1 can still gain, and how far the action then moves.
"""

from __future__ import annotations

from contract_lab.forms.large.program import PrincipalAt
from contract_lab.forms.large.scales import Metric, action_scale
from contract_lab.numerics.lbfgs import Memory, quasi_newton_climb
from contract_lab.numerics.tolerances import NEGLIGIBLE, TINY
from contract_lab.numerics.vectors import dot, peak

FURTHER_STEPS = 40  # Of L-BFGS, which must first learn the penalties' curvature.
DRIFT = 100.0  # In tolerances: the gain, as a share of the action's scale in u1, that those steps may bring.
LOOSEST_DRIFT = 1e-4  # Whatever the tolerance, since u1 may rest on a plateau before it rises again.


def drift(at: PrincipalAt, metric: Metric) -> float:
    """What a further climb adds to u1 and does to the action, on the scale of the tolerance."""
    lane, tolerance = at.stage.lane, at.stage.lane.settings.tolerance
    climb = quasi_newton_climb(at.stage.choice, at, Memory(metric.root, 1.0), FURTHER_STEPS, 0.0, lambda _: False)
    further = at.moved(climb.at.x, at.accuracy)  # The climb's own values are inexact.
    gain = abs(further.value - at.value)
    if climb.steps < FURTHER_STEPS:  # A climb that fails gains nothing too, so the slope that it left must be nil.
        gain += _gain_of_one_step(further, metric) / NEGLIGIBLE
    moved = lane.action.distance(at.a, further.a) ** 2  # Near a peak, u1 goes as a distance squared.
    worst = peak(at.x.new_tensor([gain / (action_scale(at) + TINY), moved]))
    return worst * tolerance / min(DRIFT * tolerance, LOOSEST_DRIFT)


def _gain_of_one_step(at: PrincipalAt, metric: Metric) -> float:
    """What a step along the scaled gradient promises. A whole climb gains some hundreds of times that."""
    return dot(at.gradient, at.stage.choice.project(at.x + metric.root**2 * at.gradient) - at.x) / 2
