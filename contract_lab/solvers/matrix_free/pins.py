"""Decide which actions to hold on their bounds, so that the principal's objective has no kink."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from contract_lab.forms.large.program import Iterate, PrincipalAt

RECENT = 6  # evaluations over which an action that comes and goes from its bound marks a kink
REJECTED = 2  # of those, that the line search must have turned down
PIN_RELEASES = 4  # of one pin, so that rows which share a multiplier cannot take turns for ever


class Pinning:
    """Nothing is pinned until a climb meets a kink, since most bounds have none at the optimum."""

    def __init__(self) -> None:
        self.visited: deque[Tensor] = deque(maxlen=RECENT)  # the action's sides at the last evaluations
        self.accepted: deque[Tensor] = deque(maxlen=RECENT)  # those of them that became steps
        self.releases: Tensor | int = 0

    def after_step(self, at: PrincipalAt) -> bool:
        """Pin what has just reached a bound beyond which the principal would like it. True asks for the first pins."""
        if not _may_pin(at):
            return False
        self.accepted.append(self.visited[-1])
        if at.iterate.pins is None:
            return self._meets_kinks(at)
        sides = at.stage.lane.action.sides(at.a)
        at.pin(sides * ((at.iterate.pins == 0) & (sides * at.pull() > 0)))
        return False

    def after_climb(self, at: PrincipalAt, iterate: Iterate, stalled: bool, distance: float) -> Iterate | None:
        """`iterate` with other pins, if any should change. `distance` is how far the climb may be from its peak."""
        if not _may_pin(at):
            return None
        new = old = torch.zeros_like(at.a) if iterate.pins is None else iterate.pins
        if self.visited and (stalled or self._meets_kinks(at)):
            touched = self._touched(at)
            new = torch.where((old == 0) & (touched * _wish(at) > 0), touched, old)
        if iterate.pins is not None:
            freed = _both_want_out(at, old, distance) & (self.releases < PIN_RELEASES)
            new, self.releases = new.masked_fill(freed, 0.0), self.releases + freed.long()
        if torch.equal(new, old):
            return None
        return iterate.with_pins(new, at.stage.lane.action.on_sides(new, at.a))

    def _meets_kinks(self, at: PrincipalAt) -> bool:
        """Whether steps are failing while an action comes and goes at a bound that the principal would pass."""
        if sum(all(sides is not step for step in self.accepted) for sides in self.visited) < REJECTED:
            return False
        sides = torch.stack(list(self.visited))
        crossed = (sides[1:] != sides[:-1]).sum(0) >= 2
        return bool(crossed.any() and (crossed & (self._touched(at) * _wish(at) > 0)).any())

    def _touched(self, at: PrincipalAt) -> Tensor:
        """The bound on which each action rests, or else the one that it has met: a failed step may jump to either."""
        resting = at.stage.lane.action.sides(at.a)
        return torch.where(resting != 0, resting, torch.stack(list(self.visited)).sum(0).sign())


def _may_pin(at: PrincipalAt) -> bool:
    return at.stage.has_corners and at.iterate.aimed is None


def _wish(at: PrincipalAt) -> Tensor:
    """Which way the principal would move each action: the pull on a held one, and the adjoint of a free one."""
    assert at.response is not None
    assert at.iterate.adjoint is not None
    return torch.where(at.response.free > 0, at.iterate.adjoint, at.pull())


def _both_want_out(at: PrincipalAt, pins: Tensor, distance: float) -> Tensor:
    """Pins whose row binds, so that the agent would leave the bound, while the principal gains if it does."""
    return (at.multipliers[at.iterate.first_pin :] > 0) & at.pulls_inward(pins, distance)
