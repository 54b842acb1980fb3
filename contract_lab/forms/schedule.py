"""What a solver claims of a free wage under a continuous action: the wage at any outcome, and a few multipliers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contract_lab.forms.claims import Proposal
from contract_lab.model.outcome_grids import Outcomes

PARTICIPATION, FIRST_ORDER, FIRST_RIVAL = 0, 1, 2  # positions of the rows and of their multipliers


class Multipliers(NamedTuple):
    """Of participation, the agent's first-order condition, and each deviation that binds."""

    actions: np.ndarray  # [1 + J] the agent's action, and then those deviations
    y: np.ndarray  # [2 + J]


class Wages(NamedTuple):
    """A schedule at some outcomes. Each array is [outcomes]."""

    wage: np.ndarray
    free: np.ndarray  # neither the floor nor the cap holds it
    on_floor: np.ndarray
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
