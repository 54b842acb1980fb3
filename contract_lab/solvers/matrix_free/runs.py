"""What a local solve returns, and the tolerances that all of them share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from contract_lab.forms.claims import End
from contract_lab.forms.large.program import Iterate, PrincipalAt
from contract_lab.forms.large.scales import action_scale, gain_from_move
from contract_lab.numerics.tolerances import SLACK, TINY
from contract_lab.numerics.vectors import dot

STEP_MARGIN = 30.0  # a climb stops this far inside the tolerance, since its last step only estimates the distance
ROW_MARGIN = 1e3  # and the rows this far, since their error is of first order in u1
ROUGH = 1e-3  # tolerance of a run that may yet be beaten
NEWTON_COST = 10  # quasi-Newton steps that count as one of `outer_steps`
MET = 3e-2  # in sizes: a run this near to a known optimum is dropped
HISTORY_ENTRIES, HISTORY_POINTS = 2**21, 200


@dataclass(frozen=True)
class Run:
    iterate: Iterate
    value: float  # u1, corrected to first order for what the rows miss; -inf if the run failed
    slack: float  # a gain in that value too small to count
    missed: float
    end: End
    steps: int
    trail: tuple[tuple[Tensor, Tensor], ...]  # (a, contract) at the first steps
    met: bool = False  # it was dropped on the way to a known optimum
    other_peaks: bool = False  # the agent was seen to have some
    promise: float = -math.inf  # u1 where it was given up, because the agent's deviations could not be made rows

    def beats(self, other: Run) -> bool:
        return self.value > other.value + other.slack

    def after(self, earlier: Run) -> Run:
        """This run as the sequel of another."""
        whole = len(earlier.trail) == earlier.steps
        trail = earlier.trail + self.trail if whole else earlier.trail
        return dataclasses.replace(self, steps=earlier.steps + self.steps, trail=trail[: trail_room(self.iterate)])


def trail_room(iterate: Iterate) -> int:
    return min(HISTORY_POINTS, HISTORY_ENTRIES // (len(iterate.a) + len(iterate.x)))


def finished(
    at: PrincipalAt, missed: float, tolerance: float, end: End, steps: int, trail: Sequence[tuple[Tensor, Tensor]]
) -> Run:
    iterate = dataclasses.replace(at.iterate, multipliers=at.multipliers, penalties=0 * at.multipliers)
    if not (math.isfinite(at.value) and missed <= tolerance and _is_credible(at, tolerance)):
        return Run(iterate, -math.inf, 0.0, missed, end, steps, tuple(trail))
    slack = gain_from_move(at, SLACK + 10 * (tolerance / STEP_MARGIN) ** 2)
    return Run(iterate, at.value, slack, missed, end, steps, tuple(trail))


def _is_credible(at: PrincipalAt, tolerance: float) -> bool:
    """Multipliers that grew without limit make the Lagrangian differ from u1, however little the rows miss."""
    if not at.multipliers.any():
        return True
    lane = at.stage.lane
    in_contract = dot(at.outputs.in_contract(lane.weights(1.0)).abs(), lane.contract.size_at(at.contract))
    return abs(at.value - at.u1) <= tolerance**0.5 * (abs(at.u1) + action_scale(at) + in_contract) + TINY
