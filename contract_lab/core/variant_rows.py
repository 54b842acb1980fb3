"""The table of scenarios or types, checked against the parameters of its problem."""

from __future__ import annotations

import abc
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from contract_lab.core.domains import as_array
from contract_lab.core.errors import InputError, suggest

_ENTRY = re.compile(r"(.+?)((?:\.\d+|\[\d+(?:, *\d+)*\])+)")  # taste.0, taste[0], chances[1, 0]


class Rows(NamedTuple):
    columns: Mapping[str, Any]  # By the name of a parameter, or of one of its entries.
    weights: Any = None
    labels: Any = None


class RowSource(abc.ABC):
    """A table that is not written out, such as a file or a grid."""

    @abc.abstractmethod
    def rows(self, params: Mapping[str, Any]) -> Rows:
        """For a problem with these parameters."""


def entry_named(name: str, params: Mapping[str, Any]) -> tuple[str, tuple[int, ...]] | None:
    """The parameter that a column sets and the index within it, which is empty for the whole."""
    if name in params:
        return name, ()
    found = _ENTRY.fullmatch(name)
    return (found[1], tuple(map(int, re.findall(r"\d+", found[2])))) if found and found[1] in params else None


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Of each entry of a parameter, as `entry_named` reads them."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]


def checked_rows(key: str, table: Any, params: Mapping[str, Any]) -> Rows:
    """With a whole column [variants, *shape] for each parameter named. Entries not named keep the problem's values."""
    if not isinstance(table, RowSource) and not (callable(getattr(table, "keys", None)) and len(table.keys())):
        raise InputError(key, table, "give a dict from names of params to one value for each, or a cl.Table.")
    try:
        rows = table.rows(params) if isinstance(table, RowSource) else Rows(table)
        return rows._replace(columns=_whole_columns(rows.columns, params, key))
    except InputError as error:
        raise error.under(key) from None


def _whole_columns(given: Mapping[str, Any], params: Mapping[str, Any], plural: str) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for key in given:
        if (entry := entry_named(str(key), params)) is None:
            raise InputError(str(key), given[key], f"the problem has no such parameter; {suggest(str(key), params)}")
        (name, index), values = entry, _numbers(given[key])
        shape = np.shape(params[name])
        count = len(next(iter(columns.values()))) if columns else max(1, len(np.atleast_1d(values)))
        if len(index) > len(shape) or any(i >= size for i, size in zip(index, shape, strict=False)):
            raise InputError(key, given[key], f"{name} has the shape {shape}; name one of its entries, from 0.")
        if values.shape != (count, *shape[len(index) :]) or np.isnan(values).any():
            each = f"an array of shape {shape[len(index) :]}" if len(index) < len(shape) else "a number"
            raise InputError(key, given[key], f"give {each} for each of the {count} {plural}.")
        column = columns.setdefault(name, np.full((count, *shape), np.nan))[:, *index]  # type: ignore[arg-type]
        if not np.isnan(column).all():
            raise InputError(key, given[key], f"another column sets this part of {name} too; keep one.")
        column[:] = values
    return {name: np.where(np.isnan(column), params[name], column) for name, column in columns.items()}


def checked_weights(weights: Any, count: int) -> np.ndarray:
    """They sum to 1."""
    given = np.ones(count) if weights is None else _numbers(weights)
    if given.shape != (count,) or not (np.isfinite(given) & (given > 0)).all():
        raise InputError("weights", weights, f"give {count} positive numbers, one for each type.")
    return given / given.sum()


def checked_labels(labels: Any, count: int, noun: str) -> tuple[str, ...] | None:
    if labels is None:
        return None
    names = tuple(map(str, labels)) if isinstance(labels, Iterable) and not isinstance(labels, str) else ()
    if not len(names) == len(set(names)) == count:
        raise InputError("labels", labels, f"give {count} distinct labels, one for each {noun}.")
    return names


def _numbers(given: Any) -> np.ndarray:
    """NaN stands for whatever is not an array of numbers."""
    try:
        return as_array(given)
    except (TypeError, ValueError, RuntimeError):
        return np.array(np.nan)
