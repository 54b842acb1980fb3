"""A free wage under a continuous action: which actions each side may choose, and what a solver claims."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contract_lab.forms.claims import Proposal
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.outcome_grids import Outcomes, action_range, spaced_actions

PARTICIPATION, FIRST_ORDER, FIRST_DEVIATION = 0, 1, 2  # positions of the rows and of their multipliers


class Moves(NamedTuple):
    """The ways in which an action can change. Its chooser is content if none of them gains."""

    down: bool
    up: bool

    def gain(self, slope: float) -> bool:
        """Whether one of them raises a function with this slope. A slope of NaN counts as a gain."""
        return (self.down and not slope >= 0) or (self.up and not slope <= 0)


class Actions(NamedTuple):
    """The actions that the principal may ask for, and those to which the agent can deviate."""

    scan: np.ndarray  # from the lowest action to the highest, with distributions that overlap
    asked: tuple[float, float]  # the least and the most; a target is both
    deviations: np.ndarray  # the scan, or nothing if the action is observed

    @classmethod
    def of(cls, wage: FreeWage) -> Actions:
        lowest, highest = asked = action_range(wage)
        if (target := wage.model.batch.target) is not None:
            asked = (min(max(float(target[wage.lane]), lowest), highest),) * 2
        scan = spaced_actions(wage, lowest, highest)
        return cls(scan, asked, scan[wage.problem.open_deviations(scan)])

    @property
    def has_choice(self) -> bool:
        """Whether the principal has more than one action to ask for."""
        return self.asked[0] < self.asked[1]

    def agents_moves(self, a: float) -> Moves:
        """His first-order condition says that these do not gain: it is an equality, an inequality, or no row at all."""
        least, most = (self.deviations[0], self.deviations[-1]) if len(self.deviations) else (a, a)
        return Moves(bool(least < a), bool(most > a))

    def principals_moves(self, a: float, multiplier: float) -> Moves:
        """The small changes of the action that she can ask for, given the first-order condition's `multiplier`.

        If that is 0 on a bound, the agent presses on the bound, and only a jump in pay would move him off it.
        """
        down, up = self.agents_moves(a)
        if down != up and multiplier == 0:
            return Moves(False, False)
        return Moves(a > self.asked[0], a < self.asked[1])


class Multipliers(NamedTuple):
    """Of participation, the agent's first-order condition, and each deviation that binds."""

    actions: np.ndarray  # [1 + J] the agent's action, and then those deviations
    y: np.ndarray  # [2 + J]


class Wages(NamedTuple):
    """A schedule at some outcomes. The first two arrays are [outcomes]."""

    wage: np.ndarray
    free: np.ndarray  # neither the floor, a kink nor the cap holds it
    held_at: np.ndarray  # the lowest wage, each kink in the utility, and the highest wage
    pools: np.ndarray | None  # of a rising schedule: where each run of equal wages starts
    lowest: float  # the least wage at which float64 resolves the utility's slope


@dataclass(frozen=True)
class Schedule:
    """One lane's answer. The contract is a function, which the judge evaluates on a grid of its own."""

    wages_at: Callable[[Outcomes], Wages]
    fitted: Callable[[Outcomes], Outcomes]  # the same grid, with panels that end at the schedule's kinks
    multipliers: Multipliers
    distinct: Multipliers  # the same, with neighbouring deviations joined into one
    solved_on: Outcomes
    shown_on: Outcomes
    implemented: bool  # False where no schedule was found for any action
    impossible: bool  # and the dual of every action tried showed that it has none
    relaxation_gains: bool  # ignoring the agent's distant peaks promised more at another action
    searched: str  # which actions were tried

    @property
    def a(self) -> float:
        return float(self.multipliers.actions[0])


@dataclass(frozen=True, kw_only=True)
class ScheduleProposal(Proposal):
    schedules: list[Schedule]
