"""What a solve for several scenarios or types adds to a solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from contract_lab.core.certificate import listed, vector
from contract_lab.core.solution import Solution
from contract_lab.core.variants import Variants

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VariantSolution(Solution):
    """`a`, `u2` and `each_u1` have a row for each scenario or type."""

    problem: Variants
    each_u1: Tensor

    def _table(self, **more: Any) -> DataFrame:
        import pandas

        count, columns = self.problem.count, dict[str, Any]()
        contracts = self.t.expand(count, *self.t.shape) if self._shares_a_contract else self.t
        for name, values in {**self.problem.table, "t": contracts.cpu().numpy(), "a": self.a.cpu().numpy()}.items():
            rows, box = (
                values.reshape(count, -1),
                {"t": self.problem.contract_box, "a": self.problem.action_box}.get(name),
            )
            named = box is not None and box.size == rows.shape[1]
            for entry, column in enumerate(rows.T):
                columns[
                    box.label(entry, name) if box and named else name if values.ndim == 1 else f"{name}[{entry}]"
                ] = column
        results = {"u1": self.each_u1, "u2": self.u2, **more}
        return pandas.DataFrame(columns | {name: np.asarray(x) for name, x in results.items()}).rename_axis(
            self.problem.noun
        )

    @property
    def _shares_a_contract(self) -> bool:
        return getattr(self.problem, "pooled", True)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RobustSolution(VariantSolution):
    """`weights` sum to 1. They are the worst prior: the contract is stationary for the mean of u1 under them."""

    weights: Tensor

    @property
    def binding(self) -> list[int]:
        """The scenarios whose u1 holds the worst case down."""
        return self.weights.nonzero()[:, 0].tolist()

    def by_scenario(self) -> DataFrame:
        """A row for each scenario: its parameters, the contract, the action, both utilities and its weight."""
        return self._table(weight=self.weights.cpu())

    def _rows(self) -> list[tuple[str, str]]:
        worst = listed([f"{place} (weight {self.weights[place]:.4g})" for place in self.binding])
        rows = super()._rows()
        return [rows[0], ("Worst scenarios", worst or "none"), *rows[1:]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScreeningSolution(VariantSolution):
    """A type who is left out has NaN for his item and his action."""

    served: Tensor  # Whether each type is in.
    rents: Tensor  # u2 less the reservation utility, and NaN if there is none.
    bunches: tuple[tuple[int, ...], ...]  # Each set of several types who get the same item.
    binding_pairs: dict[tuple[int, int], float]  # (a type, the one whose item he likes as much): the multiplier

    def by_type(self) -> DataFrame:
        """A row for each type: his parameters, item and action, both utilities, his rent and whether he is served."""
        return self._table(rent=self.rents.cpu(), served=self.served.cpu())

    def _rows(self) -> list[tuple[str, str]]:
        rows = super()._rows()
        return [
            rows[0],
            ("Types served", f"{int(self.served.sum())} of {len(self.served)}"),
            ("Types bunched", listed([vector(bunch) for bunch in self.bunches]) or "none"),
            ("Rents", vector(self.rents.tolist())),
            *rows[1:],
        ]
