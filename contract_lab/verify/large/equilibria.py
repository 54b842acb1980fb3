"""Look for a large game's other equilibria under the same contract."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.large.deviations import find_deviation
from contract_lab.forms.large.program import PEAKS_APART, PrincipalAt
from contract_lab.numerics.line_search import Stop
from contract_lab.numerics.points import mixed_seed
from contract_lab.verify.large.measures import AFRESH


class Equilibrium(NamedTuple):
    a: Tensor
    u1: float


def other_equilibria(at: PrincipalAt) -> list[Equilibrium]:
    """From the corners and a few random profiles; best first. In each, no agent's scan finds a gain."""
    stage, lane, space = at.stage, at.stage.lane, at.stage.lane.action
    randoms = [space.random(mixed_seed(lane.seed, 5000 + index), index) for index in range(AFRESH.climbs)]
    seen, found = [at.a], []
    for start in in_time((space.corner(-1), space.corner(1), *randoms)):
        profile, end, _ = stage.agent.respond(start, at.contract, lane.settings.tolerance / 100)
        if end != Stop.STATIONARY or min(space.distance(a, profile.x) for a in seen) <= PEAKS_APART:
            continue
        seen.append(profile.x)
        deviation = find_deviation(stage, profile.x, at.contract, (), AFRESH)
        if deviation.gain <= deviation.slack:
            found.append(Equilibrium(profile.x, float(lane.outputs(profile.x, at.contract).values[0])))
    return sorted(found, key=lambda equilibrium: -equilibrium.u1)
