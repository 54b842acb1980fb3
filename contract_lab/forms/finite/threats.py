"""The worst equilibrium among finitely many profiles, as a tree of programs.

The principal gets a profile only if every other equilibrium is as good for her. One that is worse is a *threat*. She
escapes it if some agent strictly gains by leaving it, or if it pays her no less. Each way out is one more row.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.claims import Proposal
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import Requirements
from contract_lab.forms.finite.profiles import ProfileMenu
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.tolerances import ROUNDING, TINY

STRICT_GAIN = 1e-8  # of a deviation's usual gain or loss: what ends an equilibrium, at a cost far below any tolerance
TIED_GAIN = 0.1  # share of that, up to which a gain is the error of a solve and tempts nobody


@dataclass
class Branch:
    """The contracts that meet some rows. Either `attempt` bounds them, or the children divide them."""

    attempt: Attempt
    threat: int | None = None
    children: list[Branch] = field(default_factory=list)  # one for each way out of the threat


@dataclass(frozen=True, kw_only=True)
class WorstProfileProposal(Proposal):
    """The claim for one lane."""

    trees: dict[int, Branch]  # for each profile that the principal might get
    chosen: int
    path: tuple[int, ...]  # through the chosen profile's tree, to the branch whose contract is proposed
    searched: str | None  # what a search tried; None if the multipliers are those of linear programs


class Threats:
    """Which profiles are equilibria under a contract, and the rows that remove one."""

    def __init__(self, menu: ProfileMenu) -> None:
        self.menu = menu
        moves = [menu.choices.deviations(profile) for profile in range(len(menu.actions))]
        movers, self.reached = (np.stack(x) for x in zip(*moves, strict=True))  # [profiles, deviations]
        self.column = menu.first_agent + movers
        least = menu.bounds.clamp(torch.zeros_like(menu.some_contract))
        tables = menu.table(torch.stack([least, menu.some_contract])).nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
        usual, usual_terms = np.abs([self.gains(x) for x in tables]), np.abs(tables).max((0, 1))[self.column]
        # The gain with no pay is the cost that pay must overcome. Where there is none, some pay sets the scale.
        usual = np.where(usual[0] > ROUNDING * usual_terms, usual[0], usual[1])
        self.margins = STRICT_GAIN * usual + ROUNDING / TIED_GAIN**2 * usual_terms + TINY

    def gains(self, values: np.ndarray) -> np.ndarray:
        """[profiles, deviations] from values [profiles, columns]."""
        return values[self.reached, self.column] - np.take_along_axis(values, self.column, 1)

    def equilibria(self, values: np.ndarray) -> np.ndarray:
        """The profiles from which nobody gains by moving, the principal's least favourite first."""
        stable = np.flatnonzero((self.gains(values) <= TIED_GAIN * self.margins).all(1))
        return stable[np.argsort(values[stable, PRINCIPAL], kind="stable")]

    def worst(self, values: np.ndarray, played: int) -> int | None:
        """The equilibrium that she likes least, if it is worse than the profile `played`."""
        u1, stable = values[:, PRINCIPAL], self.equilibria(values)
        tie = TIED_GAIN * STRICT_GAIN * abs(u1[played]) + ROUNDING * np.abs(u1[stable]).max(initial=0.0)
        return int(stable[0]) if len(stable) and u1[stable[0]] < u1[played] - tie else None

    def ways_out(self, rows: Requirements, threat: int) -> list[Requirements]:
        """`rows` and more, for the first deviation that gains, and last for none. Together they leave no contract out.

        The rows that ask for more than 0 stand for strict inequalities.
        """
        column, reached, margins = self.column[threat], self.reached[threat], self.margins[threat]
        ways, stays = [], np.full(len(column), threat)
        for first in range(len(column) + 1):
            leaves = (
                (reached[first], column[first], threat, margins[first])
                if first < len(column)
                else (threat, PRINCIPAL, rows.action, 0.0)
            )
            earlier = stays[:first], column[:first], reached[:first], np.zeros(first)
            ways.append(rows.with_rows(*(np.append(*pair) for pair in zip(earlier, leaves, strict=True))))
        return ways

    def margins_of(self, rows: Requirements) -> Tensor:
        """[rows] what each asks for only to be strict."""
        margins = rows.least.clone()
        margins[: len(self.menu.requirements(rows.action).column)] = 0.0
        return margins
