"""Chances, rewards and costs, checked row by row, from a config or from a CSV file."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from contract_lab.core.errors import InputError
from contract_lab.environments.spreadsheets.sheet import Sheet, as_number, read_sheet

ROW_SUM = 1e-5  # by which a row may miss 1: thirds typed to six digits pass, and a mistyped entry does not
_COST, _REWARD = re.compile(r"(effort[ _]?)?costs?", re.IGNORECASE), re.compile(r"rewards?:?", re.IGNORECASE)


@dataclass(frozen=True)
class ActionTable:
    probabilities: tuple[tuple[float, ...], ...] | None = None
    rewards: tuple[float, ...] | None = None
    costs: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None


WORK_OR_SHIRK = ActionTable(((0.6, 0.4), (0.2, 0.8)), (0.0, 30.0), (0.0, 1.0), ("shirk", "work"))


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


def read_actions(path: str, decimal: str | None = None) -> ActionTable:
    """A row for each action, perhaps labelled. A column named cost and a row named reward are optional."""
    sheet = _with_named_columns(path)
    labelled = not any(
        as_number(row.cells[0], mark) is not None for row in sheet.rows[:-1] or sheet.rows for mark in ".,"
    )
    names = sheet.header or ("",) * len(sheet.rows[0].cells)
    labelled = labelled or any(_REWARD.fullmatch(row.cells[0]) for row in sheet.rows) or names[0].casefold() == "action"
    costs = [i for i, name in enumerate(names) if _COST.fullmatch(name)][:1]
    outcomes = [i for i in range(labelled, len(names)) if i not in costs]
    paid = [row for row in sheet.rows if _REWARD.fullmatch(row.cells[0])]
    actions = dataclasses.replace(sheet, rows=[row for row in sheet.rows if row not in paid])
    if len(paid) > 1 or not actions.rows or not outcomes:
        raise sheet.refusal("give a row of chances for each action, and at most one row named reward.")
    mark = decimal or _mark(actions, outcomes)
    chances = actions.numbers(outcomes, mark)
    check_chances(chances, "file", [f"line {row.line}" for row in actions.rows], path)
    return ActionTable(
        tuple(map(tuple, chances.tolist())),
        tuple(dataclasses.replace(sheet, rows=paid).numbers(outcomes, mark)[0].tolist()) if paid else None,
        tuple(actions.numbers(costs, mark)[:, 0].tolist()) if costs else None,
        tuple(row.cells[0] for row in actions.rows) if labelled else None,
    )


def _with_named_columns(path: str) -> Sheet:
    """Outcomes may be named by numbers, so a heading is also known by its column of costs."""
    sheet = read_sheet(path)
    is_heading = sheet.header is None and any(_COST.fullmatch(cell) for cell in sheet.rows[0].cells)
    return read_sheet(path, header=True) if is_heading else sheet


def _mark(actions: Sheet, outcomes: list[int]) -> str | None:
    """A chance has no thousands, so any mark in one is the file's decimal mark."""
    text = "".join(row.cells[i] for row in actions.rows for i in outcomes)
    return next((mark for mark in ",." if mark in text), None)
