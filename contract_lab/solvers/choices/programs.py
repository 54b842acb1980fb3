"""What every method for finite actions offers, and the one loop over the actions."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import NOBODY, Menu, Requirements
from contract_lab.numerics.linear_programs import LinearProgram, Outcome, Vertex, farkas_ray


class Programs(abc.ABC):
    """The problems of implementing each action of a menu."""

    method: str  # linear, convex or search
    searched = ""  # what a search tries

    def __init__(self, menu: Menu) -> None:
        self.menu = menu

    @abc.abstractmethod
    def first_best(self, action: int) -> Attempt:
        """A cheap bound that ignores incentives."""

    @abc.abstractmethod
    def solve(self, action: int, start: Attempt, near: tuple[int, Attempt] | None, cutoff: float) -> Attempt:
        """Implement an action, or stop once its bound is below `cutoff`. `near` is the action tried last."""


def try_actions(
    programs: Programs, actions: Sequence[int], prune: bool = True, progress: Callable[[float], None] | None = None
) -> dict[int, Attempt]:
    """Solve the actions in order of first-best profit, until that falls below the best found."""
    attempts = {action: programs.first_best(action) for action in in_time(actions)}
    best, near = -math.inf, None
    for done, action in enumerate(in_time(sorted(attempts, key=lambda action: -attempts[action].bound))):
        if attempts[action].bound < best:
            break
        attempts[action] = attempt = programs.solve(action, attempts[action], near, best)
        if attempt.outcome in (Outcome.SOLVED, Outcome.BEATEN):
            near = action, attempt
        if prune and attempt.outcome in (Outcome.SOLVED, Outcome.UNBOUNDED):
            best = max(best, attempt.bound)
        if progress is not None:
            progress((done + 1) / len(actions))
    return attempts


def best_of(attempts: dict[int, Attempt]) -> int:
    """The solved action of most value, or else the one that came nearest."""
    ranks = {Outcome.UNBOUNDED: 3, Outcome.SOLVED: 2, Outcome.FAILED: 1}
    return max(attempts, key=lambda action: (ranks.get(attempts[action].outcome, 0), attempts[action].bound))


def carried_over(menu: Menu, rows: Requirements, near: tuple[int, Attempt]) -> np.ndarray:
    """Another action's multipliers, on the rows of this one that guard against the same thing."""
    old = menu.requirements(near[0])
    used = np.flatnonzero(near[1].y)
    same = (rows.column[:, None] == old.column[used]) & (rows.other[:, None] == old.other[used])
    return same @ near[1].y[used]


def impossibility(program: LinearProgram, rows: Requirements) -> Vertex | None:
    """Weights on rows that no contract can meet together: on deviations alone, if a mix of them beats the action."""
    deviations = rows.other != NOBODY
    if deviations.any() and not deviations.all() and (ray := farkas_ray(program.only(deviations))) is not None:
        y = np.zeros(len(deviations))
        y[deviations] = ray.y
        return ray._replace(y=y)
    return farkas_ray(program)
