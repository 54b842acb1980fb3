"""The number that a job hands to a search, by Optuna or by a W&B sweep."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import Any

from contract_lab.core.errors import InputError, suggest
from contract_lab.core.stored_format import METRICS

_UTILITY_KEYS = ("u1", "u2")
_ERRORS = (*METRICS, *(f"abs_{name}" for name in METRICS))
_COLUMNS = (*_UTILITY_KEYS, "agency_cost", "deviation_gain", "principal_stationarity", *_ERRORS)


def names_in(objective: str | Sequence[str]) -> list[str]:
    return [objective] if isinstance(objective, str) else list(objective)


def check_objective(objective: str | Sequence[str]) -> None:
    for name in names_in(objective) or [""]:
        if name not in _COLUMNS and not name.startswith(("t.", "a.", "u1.", "u2.")):
            cure = f"name a column of summary.csv, such as u1, t.NAME or a.0; {suggest(name, _COLUMNS)}"
            raise InputError("objective", name, cure)


def direction_for(objective: Any) -> str | list[str]:
    """Costs and errors are to be made small, and anything else large."""
    directions = [
        "minimize" if name in set(_COLUMNS) - set(_UTILITY_KEYS) else "maximize" for name in names_in(objective)
    ]
    return directions[0] if len(directions) == 1 else directions


def objective_values(objective: str | Sequence[str], rows: Sequence[dict[str, Any]]) -> dict[str, float]:
    """Each named column's mean over the rows of summary.csv, or nothing if a run lacks one.

    Only an error counts from a run that did not converge: its contract must not win a search.
    """
    means = {}
    for name in names_in(objective):
        values = [row.get(name) if row["status"] == "converged" or name in _ERRORS else None for row in rows]
        numbers = [value for value in values if isinstance(value, int | float) and math.isfinite(value)]
        if not numbers or len(numbers) < len(rows):
            return {}
        means[name] = statistics.fmean(numbers)
    return means
