"""One agent whose parameters are not known: a model that may be wrong, or a type that he hides."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from contract_lab.core.domains import Choices, as_array
from contract_lab.core.errors import InputError, suggest
from contract_lab.core.problem import Constraint, Function, Problem, as_constraints


class Variants(Problem):
    """A problem, and a table with one row of its parameters for each variant."""

    noun: ClassVar[str]  # What the user calls a variant.
    base: Problem
    table: dict[str, np.ndarray]

    def __init__(self, problem: Any, table: Mapping[str, Any]) -> None:
        base = _checked_base(problem.problem() if callable(getattr(problem, "problem", None)) else problem)
        rows = _checked_table(f"{self.noun}s", table, base)
        first = base.with_params({name: values[0] for name, values in rows.items()})
        super().__init__(**{field.name: getattr(first, field.name) for field in dataclasses.fields(Problem)})
        vars(self).update(base=base, table=rows)

    @property
    def count(self) -> int:
        return len(next(iter(self.table.values())))

    @functools.cached_property
    def members(self) -> list[Problem]:
        """The problem under each row of the table."""
        return [
            self.base.with_params(dict(zip(self.table, row, strict=True)))
            for row in zip(*self.table.values(), strict=True)
        ]

    @property
    def numbers(self) -> Mapping[str, Any]:
        return {name: value for name, value in self.base.params.items() if name not in self.table}

    def with_params(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """The same at other values of the shared parameters. One that the table names takes a whole new column."""
        changes = {**(values or {}), **more}
        base = self.base.with_params({name: value for name, value in changes.items() if name not in self.table})
        return self._rebuilt(base, {name: changes.get(name, column) for name, column in self.table.items()})

    def _rebuilt(self, base: Problem, table: Mapping[str, Any]) -> Self:
        return type(self)(base, table)

    @property
    def structure(self) -> Hashable:
        return self.noun, self.base.structure


class Robust(Variants):
    """The contract whose u1 is best in the worst scenario.

    Args:
        problem: A `Problem` or an `Environment` with one agent.
        scenarios: Maps names of its `params` to one value for each scenario. In each the agent knows the truth, and
            participation and the constraints must hold.
    """

    noun = "scenario"

    def __init__(self, problem: Any, scenarios: Mapping[str, Any]) -> None:
        super().__init__(problem, scenarios)

    @property
    def scenarios(self) -> dict[str, np.ndarray]:
        return self.table


class Screening(Variants):
    """The menu with the best mean u1, from which no type prefers another's item, whatever he would then do.

    Args:
        problem: A `Problem` or an `Environment` with one agent. Its constraints hold for each type.
        types: Maps names of its `params` to one value for each type.
        weights: How common each type is, in any unit. They are equal by default.
        pooled: Whether all are offered one contract.
        exclusion: Whether a type may be left out. He then has his reservation utility, and she gets 0 from him.
        constraints: Like the problem's, but they hold on the weighted mean. A type who is left out adds 0.
    """

    noun = "type"
    weights: np.ndarray  # They sum to 1.
    pooled: bool
    exclusion: bool
    mean_constraints: dict[str, Constraint]

    def __init__(
        self,
        problem: Any,
        types: Mapping[str, Any],
        *,
        weights: Any = None,
        pooled: bool = False,
        exclusion: bool = False,
        constraints: Mapping[str, Constraint | Function] | None = None,
    ) -> None:
        super().__init__(problem, types)
        on_the_mean = as_constraints("constraints", constraints or {})
        for name in on_the_mean.keys() & {*self.constraints, *self.agent_constraints}:
            raise InputError(f"constraints.{name}", name, "one of the problem's has this name too; rename it.")
        if exclusion and self.reservation_utility is None:
            raise InputError("exclusion", True, "a type who is left out needs a reservation_utility; set one.")
        weights = _checked_weights(weights, self.count)
        vars(self).update(weights=weights, pooled=bool(pooled), exclusion=bool(exclusion), mean_constraints=on_the_mean)

    @property
    def types(self) -> dict[str, np.ndarray]:
        return self.table

    def _rebuilt(self, base: Problem, table: Mapping[str, Any]) -> Self:
        options = {"pooled": self.pooled, "exclusion": self.exclusion}
        return type(self)(base, table, weights=self.weights, constraints=self.mean_constraints, **options)


def _checked_base(problem: Any) -> Problem:
    if type(problem) is not Problem:
        raise InputError("problem", type(problem).__name__, "give a cl.Problem of one agent and one period.")
    for key in ("target_action", "settle"):
        if getattr(problem, key) is not None:
            cure = "scenarios and types differ in their actions and share a contract's terms; leave this out."
            raise InputError(f"problem.{key}", getattr(problem, key), cure)
    for key, box in (("action", problem.action_box), ("contract", problem.contract_box)):
        if box.projection is not None or box.holds_weights:
            raise InputError(
                f"problem.{key}", type(box).__name__, "give a Box, and state any other limit as a constraint."
            )
    if isinstance(problem.action_box, Choices) and problem.agent_constraints:
        cure = "a limit on the agent needs continuous actions; leave the barred actions out of the Choices."
        raise InputError("problem.agent_constraints", list(problem.agent_constraints), cure)
    return problem


def _checked_table(key: str, table: Any, base: Problem) -> dict[str, np.ndarray]:
    if not callable(getattr(table, "keys", None)) or not len(table.keys()):
        raise InputError(key, table, "give a dict from names of params to one value for each.")
    columns: dict[str, np.ndarray] = {}
    for name in table:
        if name not in base.params:
            raise InputError(f"{key}.{name}", name, f"the problem has no such parameter; {suggest(name, base.params)}")
        column, shape = _numbers(table[name]), np.shape(base.params[name])
        count = len(next(iter(columns.values()))) if columns else max(1, len(np.atleast_1d(column)))
        if column.shape != (count, *shape) or np.isnan(column).any():
            each = f"an array of shape {shape}" if shape else "a number"
            raise InputError(f"{key}.{name}", table[name], f"give {each} for each of the {count} {key}.")
        columns[name] = column
    return columns


def _checked_weights(weights: Any, count: int) -> np.ndarray:
    given = np.ones(count) if weights is None else _numbers(weights)
    if given.shape != (count,) or not (np.isfinite(given) & (given > 0)).all():
        raise InputError("weights", weights, f"give {count} positive numbers, one for each type.")
    return given / given.sum()


def _numbers(given: Any) -> np.ndarray:
    """NaN stands for whatever is not an array of numbers."""
    try:
        return as_array(given).copy()
    except (TypeError, ValueError, RuntimeError):
        return np.array(np.nan)
