"""One agent whose parameters are not known: a model that may be wrong, or a type that he hides."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from contract_lab.core.domains import Choices
from contract_lab.core.environment import Environment
from contract_lab.core.errors import InputError
from contract_lab.core.problem import Constraint, Function, Problem, as_constraints
from contract_lab.core.variant_rows import Rows, RowSource, checked_labels, checked_rows, checked_weights

Tabled = Mapping[str, Any] | RowSource


class Variants(Problem):
    """A problem, and a table with one row of its parameters for each variant."""

    noun: ClassVar[str] = "scenario"  # What the user calls a variant.
    base: Problem
    table: dict[str, np.ndarray]
    count: int
    labels: tuple[str, ...] | None

    def __init__(self, base: Problem, rows: Rows, labels: Sequence[str] | None = None) -> None:
        """The rows are checked already. With no columns, the one variant is the problem itself."""
        count = max(map(len, rows.columns.values()), default=1)
        labels = checked_labels(rows.labels if labels is None else labels, count, self.noun)
        vars(self).update(base=base, table=rows.columns, count=count, labels=labels)
        first = self._member(0)
        super().__init__(**{field.name: getattr(first, field.name) for field in dataclasses.fields(Problem)})

    @functools.cached_property
    def members(self) -> list[Problem]:
        """The problem under each row of the table."""
        return [self._member(row) for row in range(self.count)]

    def _member(self, row: int) -> Problem:
        try:
            return self.base.with_params({name: column[row] for name, column in self.table.items()})
        except InputError as error:
            where = f"in {self.noun} {self.labels[row]!r}" if self.labels else f"in {self.noun} {row}, counting from 0"
            value = error.value.tolist() if isinstance(error.value, np.ndarray) else error.value
            raise InputError(f"{self.noun}s.{error.key}", value, f"{where}: {error.cure}") from None

    @property
    def numbers(self) -> Mapping[str, Any]:
        return {name: value for name, value in self.base.params.items() if name not in self.table}

    def with_params(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """The same at other values of the shared parameters. One that the table names takes a whole new column."""
        changes = {**(values or {}), **more}
        base = self.base.with_params({name: value for name, value in changes.items() if name not in self.table})
        return self._rebuilt(base, {name: changes.get(name, column) for name, column in self.table.items()})

    def _rebuilt(self, base: Problem, table: Mapping[str, Any]) -> Self:
        return type(self)(base, table, labels=self.labels)  # type: ignore[arg-type]

    @property
    def structure(self) -> Hashable:
        return self.noun, self.base.structure


class Robust(Variants):
    """The contract whose u1 is best in the worst scenario.

    Args:
        problem: A `Problem` or an `Environment` with one agent.
        scenarios: Maps names of its `params` to one value for each scenario, or is a `Table`. In each the agent knows
            the truth, and participation and the constraints must hold.
        labels: A name for each scenario, for tables and figures.
    """

    def __init__(self, problem: Any, scenarios: Tabled, *, labels: Sequence[str] | None = None) -> None:
        base = checked_base(problem)
        rows = checked_rows("scenarios", scenarios, base.params)
        if rows.weights is not None:
            cure = "the worst case takes none; leave them out of columns, or take their mean as pooled types."
            raise InputError("scenarios.weights", np.asarray(rows.weights).tolist(), cure)
        super().__init__(base, rows, labels)

    @property
    def scenarios(self) -> dict[str, np.ndarray]:
        return self.table


class Screening(Variants):
    """The menu with the best mean u1, from which no type prefers another's item, whatever he would then do.

    Args:
        problem: A `Problem` or an `Environment` with one agent. Its constraints hold for each type, unless they are
            marked `on_mean`.
        types: Maps names of its `params` to one value for each type, or is a `Table`.
        weights: How common each type is, in any unit. The default is the `Table`'s, or else equal weights.
        pooled: Whether all are offered one contract.
        exclusion: Whether a type may be left out. He then has his reservation utility, and she gets 0 from him.
        constraints: Like the problem's, but they hold on the weighted mean. A type who is left out adds 0.
        labels: A name for each type, for tables and figures.
    """

    noun = "type"
    weights: np.ndarray  # They sum to 1.
    pooled: bool
    exclusion: bool
    mean_constraints: dict[str, Constraint]

    def __init__(
        self,
        problem: Any,
        types: Tabled,
        *,
        weights: Any = None,
        pooled: bool = False,
        exclusion: bool = False,
        constraints: Mapping[str, Constraint | Function] | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        base, on_the_mean = checked_base(problem), as_constraints("constraints", constraints or {})
        for name in on_the_mean.keys() & {*base.constraints, *base.agent_constraints}:
            raise InputError(f"constraints.{name}", name, "one of the problem's has this name too; rename it.")
        if marked := {name: row for name, row in as_constraints("", base.constraints).items() if row.on_mean}:
            for_each = {name: row for name, row in base.constraints.items() if name not in marked}
            base, on_the_mean = dataclasses.replace(base, constraints=for_each), marked | on_the_mean
        rows = checked_rows("types", types, base.params)
        super().__init__(base, rows, labels)
        if exclusion and self.reservation_utility is None:
            raise InputError("exclusion", True, "a type who is left out needs a reservation_utility; set one.")
        weights = checked_weights(rows.weights if weights is None else weights, self.count)
        vars(self).update(weights=weights, pooled=bool(pooled), exclusion=bool(exclusion), mean_constraints=on_the_mean)

    @property
    def types(self) -> dict[str, np.ndarray]:
        return self.table

    def _rebuilt(self, base: Problem, table: Mapping[str, Any]) -> Self:
        options: dict[str, Any] = {"pooled": self.pooled, "exclusion": self.exclusion, "labels": self.labels}
        return type(self)(base, table, weights=self.weights, constraints=self.mean_constraints, **options)


def checked_base(given: Any) -> Problem:
    """The problem that a `Problem` or a model states, if it can have variants."""
    model = given.written_out() if isinstance(given, Environment) else given
    problem = model.problem() if callable(getattr(model, "problem", None)) else model
    if type(problem) is not Problem:
        raise InputError("problem", type(problem).__name__, "give a cl.Problem of one agent and one period.")
    if problem.target_action is not None:
        cure = "scenarios and types differ in their actions; leave target_action out."
        raise InputError("problem.target_action", problem.target_action, cure)
    if problem.settle is not None:
        cure = "a transfer that is set after the action cannot be shared; use a model with a reservation_utility."
        raise InputError("problem.settle", problem.settle, cure)
    for key, box in (("action", problem.action_box), ("contract", problem.contract_box)):
        if box.projection is not None or box.holds_weights:
            raise InputError(
                f"problem.{key}", type(box).__name__, "give a Box, and state any other limit as a constraint."
            )
    if isinstance(problem.action_box, Choices) and problem.agent_constraints:
        cure = "a limit on the agent needs continuous actions; leave the barred actions out of the Choices."
        raise InputError("problem.agent_constraints", list(problem.agent_constraints), cure)
    return problem
