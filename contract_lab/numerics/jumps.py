"""Find where functions of one variable jump, from their values alone. A kink is a jump in the slope."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from contract_lab.numerics.tolerances import TINY

JUMP_PARTS = 32  # Each round cuts a cell into this many.
JUMP_ROUNDS = 13  # These narrow a cell 1e19-fold, and so to neighbouring floats unless it holds 0.
FAINTEST_JUMP = 1e-10  # Of a function's size in the cell. A smaller one may be rounding.
OFF_THE_KINK = 1e-13  # Relative. Autograd gives a one-sided slope at this distance, and on the kink it may give a mean.


class Jumps(NamedTuple):
    """In each cell, the two floats between which the largest jump lies."""

    before: np.ndarray  # [cells]
    after: np.ndarray
    seen: np.ndarray  # [cells, functions] which of the functions jump there; none does in a smooth cell

    @property
    def place(self) -> np.ndarray:
        """[cells] a round number, if there is one within rounding, since that is where a model puts its kinks."""
        rounded = np.array([float(f"{x:.13g}") for x in self.after])
        return np.where(np.abs(rounded - self.after) <= OFF_THE_KINK / 10 * np.abs(self.after), rounded, self.after)


@np.errstate(all="ignore")
def find_jumps(functions: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> Jumps:
    """Zoom in on the part of each cell across which the change is least like that across its neighbours.

    `functions` maps points [points, cells] to values [points, cells, functions]. Ceasing to be finite is a jump.
    """
    cells, size = np.arange(len(low)), None
    for _ in range(JUMP_ROUNDS):
        points = np.linspace(low, high, JUMP_PARTS + 1)
        values = functions(points)
        defined = np.isfinite(values)
        values = np.where(defined, values, 0.0)
        size = np.abs(values).mean(0) + TINY if size is None else size
        changes = np.diff(values, axis=0)
        odd = np.abs(changes - np.median(changes, 0)) / size + (defined[1:] != defined[:-1])
        part = odd.sum(2).argmax(0)
        low, high, seen = points[part, cells], points[part + 1, cells], odd[part, cells] > FAINTEST_JUMP
        if not (seen.any(1) & (np.nextafter(low, high) < high)).any():
            break
    return Jumps(low, high, seen)
