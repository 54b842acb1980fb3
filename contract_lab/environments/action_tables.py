"""Chances, rewards and costs, checked row by row, from a config or from a CSV file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from contract_lab.core.errors import InputError
from contract_lab.environments.spreadsheets.actions import ROW_SUM, read_action_sheet
from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.numeric_headers import refuse_possible_header


@dataclass(frozen=True)
class ActionTable:
    probabilities: tuple[tuple[float, ...], ...] | None = None
    rewards: tuple[float, ...] | None = None
    costs: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None
    outcome_labels: tuple[str, ...] | None = None


WORK_OR_SHIRK = ActionTable(((0.6, 0.4), (0.2, 0.8)), (0.0, 30.0), (0.0, 1.0), ("shirk", "work"), ("low", "high"))


def check_chances(rows: Any, key: str, places: Sequence[str] = (), shown: Any = None) -> None:
    """Refuse the first row that is not a distribution. `places` says where each row is, if not by its number."""
    if np.ndim(rows[0]) != 1:
        raise InputError(key, rows, "give a list of rows, one for each action.")
    for number, row in enumerate(rows):
        place, chances = places[number] if places else f"row {number + 1} (action {number})", np.asarray(row, float)
        if len(chances) != len(rows[0]):
            fault = f"has {len(chances)} entries, but the first has {len(rows[0])}; give one for each outcome."
        elif (chances < 0).any():
            fault = f"has the negative chance {chances.min():g}; correct it."
        elif not abs(chances.sum() - 1) <= ROW_SUM:
            cure = (
                "write 0.25 or 25% for a quarter" if abs(chances.sum() - 100) < 1 else "correct it, or give more digits"
            )
            fault = f"sums to {chances.sum():.7g}, not 1; {cure}."
        else:
            continue
        raise InputError(key, chances.tolist() if shown is None else shown, f"{place} {fault}")


def read_actions(
    path: str,
    decimal: str | None = None,
    *,
    header: bool | None = None,
    encoding: str | None = None,
    count: int | None = None,
    with_labels: bool = True,
) -> ActionTable:
    """A row for each action, perhaps labelled. A column named cost and a row named reward are optional.

    `count` is the number of actions, if that is known from elsewhere. It shows a first row of 0, 1 to be one.
    """
    sheet = read_action_sheet(CsvFile(path, "file", header, decimal, encoding))
    chances, places = sheet.chances(), [f"line {row.line}" for row in sheet.actions.rows]
    if sheet.actions.may_lack_header:
        places[0] += " (which is read as an action, unless header=true)"
    check_chances(chances, "file", places, path)
    if count != len(chances):
        refuse_possible_header(sheet.actions)
    labels = sheet.labels() if with_labels else None
    return ActionTable(tuple(map(tuple, chances.tolist())), sheet.rewards(), sheet.costs(), labels, sheet.headings())
