"""The interval in which a switch's argument lies on each of its sides."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from contract_lab.forms.piecewise.continuity import Continuity
from contract_lab.forms.piecewise.reading import Reading
from contract_lab.kernels.switches import Switch
from contract_lab.numerics.programs import Limits
from contract_lab.numerics.tolerances import ROUNDING

# Shares of an argument's terms by which a point keeps clear of a jump, so that the user's own code finds it on the
# same side. An open side has no best point, and is approached to well within the default tolerance.
CLOSED_CLEARANCE, OPEN_CLEARANCE = 4 * ROUNDING, 4e-9


@dataclass(frozen=True)
class Switches:
    switches: list[Switch]
    continuity: Continuity
    rounds: np.ndarray

    @classmethod
    def among(cls, reading: Reading, mask: np.ndarray) -> Switches:
        switches = list(itertools.compress(reading.switches, mask))
        rounds = np.array([x.rounds for x in switches], bool)
        return cls(switches, Continuity(*(part[mask] for part in reading.continuity)), rounds)

    def __len__(self) -> int:
        return len(self.switches)

    @property
    def arguments(self) -> list[int]:
        return [x.argument for x in self.switches]

    def sides_at(self, arguments: np.ndarray) -> np.ndarray:
        """Zero belongs to the closed side, if there is one."""
        signs = np.where(arguments == 0, self.continuity.closed, np.sign(arguments))
        return np.nan_to_num(np.where(self.rounds, np.floor(arguments), signs), nan=1.0, posinf=0.0, neginf=0.0)

    def limits(self, sides: np.ndarray) -> Limits:
        closed, jumps = self.continuity.closed, self.continuity.jumps
        towards = np.where(sides == 0, closed, sides)
        clearance = jumps * towards * np.where(towards == closed, CLOSED_CLEARANCE, OPEN_CLEARANCE)
        compared = Limits(np.where(sides < 0, -np.inf, 0.0), np.where(sides > 0, np.inf, 0.0), clearance, clearance)
        stair = Limits(sides, sides + 1, np.full_like(sides, CLOSED_CLEARANCE), np.full_like(sides, -OPEN_CLEARANCE))
        return stair.where(self.rounds, compared)

    def is_open(self, sides: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whether the lower (-1) or the upper (1) end of these sides belongs to the next side."""
        limits = self.limits(sides)
        return np.where(end < 0, limits.lower_clearance, -end * limits.upper_clearance) == OPEN_CLEARANCE

    def across(self, sides: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The sides that lie beyond the lower (-1) or the upper (1) end of these. An end of 0 changes nothing."""
        has_middle = self.continuity.closed == 0
        return np.where(self.rounds, sides + end, np.clip(sides + end * np.where(has_middle, 1, 2), -1, 1))
