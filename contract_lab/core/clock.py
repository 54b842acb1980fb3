"""The time limit of a solve, which its loops consult.

`routes/attempts.py` runs the clock and names the outcome. A solver has only to stop early, and hand over its best:

    for action in in_time(actions):    # the first item always, and the others while there is time
    while gap > goal and not out_of_time():
    options = {"time_limit": seconds_left()}    # for a library's solver; call out_of_time() if it then stops early

Once a loop has been told to stop, the lanes of the next proposal end as `budget_spent`, whatever the judge finds. So
ask only where there is work left to skip. Each proposal starts with the allowance of one lane, and a route that solves
several at once calls `pool_time` first. The clock is a context variable: each thread has its own, and a greenlet that
copies its context shares it. Consulting the clock also keeps the display of progress going.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from time import monotonic
from typing import NamedTuple, TypeVar

from contract_lab.core.progress import tick

Item = TypeVar("Item")


class Allowance(NamedTuple):
    """How some lanes fared against the clock."""

    seconds_left: float  # to each of them, for another attempt
    cut_short: bool


CUT_SHORT = Allowance(0.0, True)


class Clock:
    """Gives each lane `seconds`, one proposal after another."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._restart()

    def _restart(self) -> None:
        self.started, self.lanes, self.cut_short = monotonic(), 1, False

    def seconds_left(self) -> float:
        return max(self.started + self.lanes * self.seconds - monotonic(), 0.0)

    def charge(self, lanes: int) -> Allowance:
        """Charge the time since the last charge evenly to so many lanes, and start afresh for the next ones."""
        allowance = (
            CUT_SHORT if self.cut_short else Allowance(self.seconds - (monotonic() - self.started) / lanes, False)
        )
        self._restart()
        return allowance


_CLOCK: ContextVar[Clock | None] = ContextVar("clock", default=None)


@contextlib.contextmanager
def running(clock: Clock) -> Iterator[None]:
    """Make this the clock that loops consult."""
    token = _CLOCK.set(clock)
    try:
        yield
    finally:
        _CLOCK.reset(token)


def out_of_time() -> bool:
    """Whether the caller must stop early. A yes is recorded, so that the answer cannot count as converged."""
    tick()
    clock = _CLOCK.get()
    if clock is None or clock.seconds_left() > 0:
        return False
    clock.cut_short = True
    return True


def in_time(items: Iterable[Item]) -> Iterator[Item]:
    """The first item, so that there is an answer, and then the others for as long as there is time."""
    for place, item in enumerate(items):
        if place and out_of_time():
            return
        yield item


def seconds_left() -> float:
    """The time that one long call may take, which is infinite where there is no limit."""
    tick(before_long_call=True)
    clock = _CLOCK.get()
    return math.inf if clock is None else clock.seconds_left()


def pool_time(lanes: int) -> None:
    """The next proposal is for so many lanes, which are solved together and have the sum of their allowances."""
    if (clock := _CLOCK.get()) is not None:
        clock.lanes = lanes
