"""What a solve for several scenarios or types adds to a solution, and what a given contract does in each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.certificate import text_table
from contract_lab.core.domains import Choices
from contract_lab.core.solution import Solution
from contract_lab.core.status import Status
from contract_lab.core.variant_rows import entry_names
from contract_lab.core.variant_text import (
    Breakdown,
    Columns,
    aligned,
    all_columns,
    certificate_rows,
    headline_rows,
    printed_table,
)
from contract_lab.core.variants import Screening, Variants

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VariantSolution(Solution):
    """`a`, `u2` and `each_u1` have a row for each scenario or type."""

    problem: Variants
    each_u1: Tensor

    def breakdown(self) -> Breakdown:
        """The answer for each scenario or type, as plain values."""
        return _breakdown(self.problem, self.t, self.a, self.outcomes, u1=self.each_u1, u2=self.u2, **self._results())

    def _results(self) -> dict[str, Any]:
        return {}

    def wage_quantiles(self) -> list[tuple[float, float, float]]:
        """There are none, since each variant has his own law."""
        return []

    def _answer_rows(self) -> list[tuple[str, str]]:
        return [*headline_rows(self.breakdown()), *self._utility_rows()]

    def _certificate_rows(self) -> list[tuple[str, str]]:
        return certificate_rows(self.certificate, self.breakdown())

    def __repr__(self) -> str:
        return f"{text_table(self._rows())}\n\n{aligned(printed_table(self.breakdown()))}"

    def _repr_html_(self) -> str:
        return super()._repr_html_() + _frame(self.breakdown()).to_html(max_rows=60)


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
        return _frame(self.breakdown())

    def _results(self) -> dict[str, Any]:
        return {"weight": self.weights}

    def _utility_rows(self) -> list[tuple[str, str]]:
        return [("Worst u1", f"{self.u1:.10g}")]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScreeningSolution(VariantSolution):
    """A type who is left out has NaN for his item and his action."""

    problem: Screening
    served: Tensor  # Whether each type is in.
    rents: Tensor  # u2 less the reservation utility, and NaN if there is none.
    bunches: tuple[tuple[int, ...], ...]  # Each set of several types who get the same item.
    binding_pairs: dict[tuple[int, int], float]  # (a type, the one whose item he likes as much): the multiplier

    def by_type(self) -> DataFrame:
        """A row for each type: his parameters, item, action, rent and weight, u1, u2 and whether he is served."""
        return _frame(self.breakdown())

    def breakdown(self) -> Breakdown:
        found = super().breakdown()
        found["bunches"] = [list(bunch) for bunch in self.bunches if found["has_menu"]]
        return found

    def _results(self) -> dict[str, Any]:
        return {"rent": self.rents, "weight": self.problem.weights, "served": self.served}

    def _utility_rows(self) -> list[tuple[str, str]]:
        return [("Mean u1", f"{self.u1:.10g}")]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evaluation:
    """What one contract does in each scenario. Every tensor but `t` and `outcomes` has a row for each.

    Attributes:
        t: The contract.
        a: The agent's best action once he has signed. Ties go the principal's way.
        u1: The principal's expected utility under that action.
        u2: The agent's.
        signs: Whether u2 reaches his reservation utility.
        constraints: The value of each of the problem's constraints, by name.
        holds: Whether they all hold, and the contract is within its bounds.
        statuses: The judge's verdict on each action. Unless it is `converged`, that row's numbers mean nothing.
        outcomes: Of a free schedule, whose `t[i]` is the wage at `outcomes[i]`.
        problem: The problem with its scenarios.
    """

    t: Tensor
    a: Tensor
    u1: Tensor
    u2: Tensor
    signs: Tensor
    constraints: dict[str, Tensor]
    holds: Tensor
    statuses: tuple[Status, ...]
    outcomes: Tensor | None
    problem: Variants

    @property
    def feasible(self) -> Tensor:
        """Whether, in each scenario, the judge accepts the action, he signs and the constraints hold."""
        return self.signs & self.holds & torch.tensor([status == Status.CONVERGED for status in self.statuses])

    def by_scenario(self) -> DataFrame:
        """A row for each scenario: its parameters, the contract, the action, both utilities and what holds."""
        return _frame(self.breakdown())

    def breakdown(self) -> Breakdown:
        """The same as plain values."""
        results = {"u1": self.u1, "u2": self.u2, "signs": self.signs, "holds": self.holds}
        results |= {f"constraints.{name}": values for name, values in self.constraints.items()}
        statuses = np.array([str(status) for status in self.statuses])
        return _breakdown(self.problem, self.t, self.a, self.outcomes, **results, status=statuses)

    def __repr__(self) -> str:
        return aligned(printed_table(self.breakdown()))

    def _repr_html_(self) -> str:
        return self.by_scenario().to_html(max_rows=60)


def _breakdown(problem: Variants, t: Tensor, a: Tensor, outcomes: Tensor | None, /, **results: Any) -> Breakdown:
    has_menu = t.ndim > (len(problem.contract_box.shape) if outcomes is None else 1)
    params: Columns = {}
    for name, values in problem.table.items():
        params |= _columns(entry_names(name, values.shape[1:]), values)
    items = t if has_menu else t.expand(problem.count, *t.shape)
    return Breakdown(
        noun=problem.noun,
        labels=None if problem.labels is None else list(problem.labels),
        params=params,
        t=_columns(_contract_names(problem, outcomes), items),
        a=_actions(problem, a),
        results={name: values.tolist() for name, values in results.items()},
        has_menu=has_menu,
        bunches=[],
    )


def _columns(names: list[str], rows: Any) -> Columns:
    return dict(zip(names, rows.reshape(len(rows), len(names)).T.tolist(), strict=True))


def _contract_names(problem: Variants, outcomes: Tensor | None) -> list[str]:
    if outcomes is None:
        return [problem.contract_box.label(entry, "t") for entry in range(problem.contract_box.size)]
    return [f"wage at {name}" for name in problem.outcome_labels or (f"{x:g}" for x in outcomes.tolist())]


def _actions(problem: Variants, a: Tensor) -> Columns:
    box = problem.action_box
    if isinstance(box, Choices) and box.labels is not None:
        own: list[Any] = [member.action_box for member in problem.members]
        return {
            "action": [
                x.name(x.position(row)) if row.isfinite().all() else None for x, row in zip(own, a.cpu(), strict=True)
            ]
        }
    return _columns([box.label(entry, "a") for entry in range(a[0].numel())], a)


def _frame(found: Breakdown) -> DataFrame:
    import pandas

    return pandas.DataFrame(all_columns(found), found["labels"]).rename_axis(found["noun"])
