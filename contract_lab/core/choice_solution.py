"""What a solve with finitely many actions returns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from contract_lab.core.certificate import plain
from contract_lab.core.modes import entry_point
from contract_lab.core.solution import Solution

if TYPE_CHECKING:
    from pandas import DataFrame
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Implementation:
    """The best contract under which the agent takes one action."""

    action: int  # its position
    name: str
    status: str  # implemented; ruled_out, by its bound alone; impossible; or unknown, where none was found or checked
    u1: float = math.nan
    cost: float = math.nan  # expected pay
    upper_bound: float = math.nan  # on u1, where proved
    t: Tensor | None = None
    binding: dict[int, float] = field(default_factory=dict)  # deviations, by position, with their multipliers
    beaten_by: dict[int, float] = field(default_factory=dict)  # a mix that the agent prefers under every contract

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, without the contract."""
        keys = ("action", "name", "status", "u1", "cost", "upper_bound")
        pairs = {"binding": list(self.binding.items()), "beaten_by": list(self.beaten_by.items())}
        return plain({key: getattr(self, key) for key in keys} | pairs)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ChoiceSolution(Solution):
    """`considered` holds what the solve learnt of each action, and `by_action` solves those that it ruled out too."""

    chosen: Implementation
    considered: tuple[Implementation, ...]
    solve_all: Callable[[], tuple[Implementation, ...]]

    @functools.cached_property
    @entry_point
    def by_action(self) -> tuple[Implementation, ...]:
        """The least cost of implementing each action. It is worked out on first use."""
        return self.solve_all()

    def actions_frame(self) -> DataFrame:
        """`by_action`, with one row for each action."""
        import pandas

        keys = ("name", "status", "cost", "u1", "binding", "beaten_by")
        return pandas.DataFrame([{key: getattr(x, key) for key in keys} for x in self.by_action])

    def _action(self) -> str:
        return self.chosen.name.removeprefix("a = ")
