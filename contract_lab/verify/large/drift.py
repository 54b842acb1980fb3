"""The test of a contract whose entries are not unique, as a network's weights are not.

Such entries go on changing long after u1 and the action have stopped, so the length of a Newton step says nothing. The
judge asks instead what u1 can still gain, and how far the action then moves.
"""

from __future__ import annotations

from contract_lab.forms.large.program import PrincipalAt
from contract_lab.forms.large.scales import Metric, action_stakes
from contract_lab.numerics.lbfgs import Memory, quasi_newton_climb
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import peak

FURTHER_STEPS = 40  # Of L-BFGS, which must first learn the penalties' curvature.
GRADIENT_STEPS = (1.0, 1e-1, 1e-2, 1e-3)  # Shares of the scaled gradient; penalties may make a whole step too long.
DRIFT = 100.0  # In tolerances: the gain, as a share of the action's scale in u1, that those steps may bring.
LOOSEST_DRIFT = 1e-4  # Whatever the tolerance, since u1 may rest on a plateau before it rises again.


def drift(at: PrincipalAt, metric: Metric) -> float:
    """What a further climb adds to u1 and does to the action, on the scale of the tolerance."""
    lane, space, tolerance = at.stage.lane, at.stage.choice, at.stage.lane.settings.tolerance
    climb = quasi_newton_climb(space, at, Memory(metric.root, 1.0), FURTHER_STEPS, 0.0, lambda _: False)
    further = at.moved(climb.at.x, at.accuracy)  # The climb's own values are inexact.
    # A climb that fails gains nothing too, so plain steps along the gradient must confirm it.
    stepped = [at.moved(space.project(at.x + s * metric.root**2 * at.gradient), at.accuracy) for s in GRADIENT_STEPS]
    gain = max(abs(further.value - at.value), *(x.value - at.value for x in stepped)) / (action_stakes(at) + TINY)
    moved = lane.action.distance(at.a, further.a) ** 2  # Near a peak, u1 goes as a distance squared.
    return peak(at.x.new_tensor([gain, moved])) * tolerance / min(DRIFT * tolerance, LOOSEST_DRIFT)
