"""A sweep's axes, written out as points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

from contract_lab.core.errors import InputError
from contract_lab.core.grids import MAX_GRID, Axis, grid_axes
from contract_lab.runner.schema import Sweep


def axes_of(sweep: Sweep) -> list[Axis]:
    try:
        axes = grid_axes(sweep.grid, sweep.paired)
    except InputError as error:
        raise error.under("sweep") from None
    check_size(math.prod(map(len, axes)) * len(sweep.seeds or [0]))
    return axes


def check_size(runs: int) -> None:
    if runs > MAX_GRID:
        raise InputError("sweep", f"{runs:,} runs", f"the limit is {MAX_GRID:,}; use fewer values, or several jobs.")


def positions(axes: list[Axis]) -> Iterator[tuple[dict[str, Any], ...]]:
    return itertools.product(*axes)
