"""What a solver claims of finitely many actions: for each one a contract or a bound, with its multipliers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from contract_lab.forms.claims import Proposal
from contract_lab.forms.finite.menu import Menu, ScheduleMenu
from contract_lab.model.outcome_grids import Outcomes
from contract_lab.numerics.linear_programs import Outcome


class Attempt(NamedTuple):
    """What is known of one action."""

    outcome: Outcome
    t: np.ndarray  # [m] the contract if solved, and otherwise the best for the Lagrangian
    y: np.ndarray  # [rows] multipliers; for an action that cannot be implemented, weights that show it
    bound: float  # on u1, which a solved action attains
    relaxed: Attempt | None = (
        None  # the same in the variables and rows of the epigraph, whose dual then gives the bound
    )


Attempts = dict[int, Attempt]  # by action


class Schedules(Protocol):
    """On continuous outcomes a contract is a function, which the judge evaluates on a grid of its own."""

    def fitted(self, menu: ScheduleMenu) -> ScheduleMenu:
        """The menu with panels that end at the kinks of the chosen schedule."""

    def on(self, menu: ScheduleMenu) -> Attempts:
        """The same attempts, with their wages at this menu's outcomes."""


@dataclass(frozen=True, kw_only=True)
class ChoicesProposal(Proposal):
    """The claim for one lane."""

    attempts: Attempts  # of each action that may be asked for
    chosen: int
    method: str  # linear, convex or search; only the first two give multipliers that bound u1
    searched: str  # what a search tried
    outcomes: Outcomes | None  # at which a free wage was solved
    schedules: Schedules | None  # where those outcomes are a grid
    every_action: Callable[[], Iterator[tuple[Menu, Attempts]]]  # solves each to the end, on the menu that suits it
