"""A table of actions: which of its rows and columns hold the labels, the costs, the chances and the rewards."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from contract_lab.environments.spreadsheets.cells import (
    MARKS,
    as_figure,
    is_figure,
    names_identifiers,
    names_notes,
    plain_name,
)
from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.numeric_headers import counts_from_zero, is_pandas_header_with_index
from contract_lab.environments.spreadsheets.rows import Row
from contract_lab.environments.spreadsheets.sheet import Sheet, read_sheet
from contract_lab.environments.spreadsheets.totals import refuse_totals

ROW_SUM = 1e-5  # by which a row may miss 1: thirds typed to six digits pass, and a mistyped entry does not
ROWS_TRIED = 20  # that decide which columns are outcomes; every row is checked afterwards
_COST, _REWARD = re.compile(r"(effort ?|action )?costs?( of (effort|action))?"), re.compile(r"rewards?")
_ACTION = re.compile(r"(action|effort)s?( level| name)?|labels?|names?")


@dataclass(frozen=True)
class ActionSheet:
    actions: Sheet  # a row for each
    reward_row: Row | None
    outcome_columns: list[int]
    cost_column: int | None
    label_column: int | None
    last_line: int

    def chances(self) -> np.ndarray:
        """[actions, outcomes]."""
        chances = self.actions.numbers(self.outcome_columns, as_figure)
        refuse_totals(self.actions, chances, "or rename it if it is an action", self.last_line)
        return chances

    def rewards(self) -> tuple[float, ...] | None:
        if self.reward_row is None:
            return None
        return tuple(self.actions.with_rows([self.reward_row]).numbers(self.outcome_columns, as_figure)[0].tolist())

    def costs(self) -> tuple[float, ...] | None:
        if self.cost_column is None:
            return None
        return tuple(self.actions.numbers([self.cost_column], as_figure)[:, 0].tolist())

    def labels(self) -> tuple[str, ...] | None:
        if self.label_column is None:
            return None
        labels = tuple(unicodedata.normalize("NFC", label) for label in self.actions.column(self.label_column))
        if self.actions.garbling and not "".join(labels).isascii():
            raise self.actions.file.refusal(f"its labels cannot be read, since {self.actions.garbling}.")
        return labels

    def headings(self) -> tuple[str, ...] | None:
        """Of the outcomes, if each has one of its own that can be read."""
        names = tuple(unicodedata.normalize("NFC", self.actions.names[i]) for i in self.outcome_columns)
        garbled = self.actions.garbling and not "".join(names).isascii()
        return names if len(set(names) - {""}) == len(names) and not garbled else None


def read_action_sheet(file: CsvFile) -> ActionSheet:
    sheet = _without_rows_of_notes(read_sheet(file, _is_header))
    paid = [row for row in sheet.rows if _is_named(_REWARD, _first_word(row, sheet))]
    actions = sheet.with_rows([row for row in sheet.rows if row not in paid])
    costs = [i for i, name in enumerate(sheet.names) if _is_named(_COST, name)]
    labels = _label_column(actions, paid, costs)
    numeric = [i for i in sheet.columns_with(is_figure) if i not in (labels, *costs)]
    is_transposed = not paid and any(_is_named(_REWARD, sheet.names[i]) for i in numeric)
    if is_transposed or len(paid) > 1 or len(costs) > 1 or not actions.rows or not numeric:
        cure = "give a row of chances for each action, and at most one column named cost and one row named reward."
        raise file.refusal(cure)
    outcomes = _outcome_columns(actions, numeric, paid)
    actions = _with_decimal_mark(actions, outcomes)
    return ActionSheet(actions, next(iter(paid), None), outcomes, next(iter(costs), None), labels, sheet.rows[-1].line)


def _without_rows_of_notes(sheet: Sheet) -> Sheet:
    """A column of notes beside the table may run on below it."""
    width = max((i + 1 for i, name in enumerate(sheet.names) if name and not names_notes(name)), default=None)
    return sheet.with_rows([row for row in sheet.rows if any(row.cells[:width])] or sheet.rows)


def _is_named(pattern: re.Pattern[str], cell: str) -> bool:
    return bool(pattern.fullmatch(plain_name(cell)))


def _first_word(row: Row, sheet: Sheet) -> str:
    """The row's first cell of text, apart from notes."""
    cells = zip(sheet.names, row.cells, strict=True)
    return next((cell for name, cell in cells if cell and not names_notes(name) and not is_figure(cell)), "")


def _totals_of_chances(cells: Sequence[str]) -> list[float]:
    """Their sum under each decimal mark that makes them all numbers of at least 0."""
    readings = (np.array([as_figure(cell, mark) for cell in cells], float) for mark in MARKS)
    return [chances.sum() for chances in readings if (chances >= 0).all()]


def _is_distribution(cells: Sequence[str]) -> bool:
    return any(abs(total - 1) <= ROW_SUM for total in _totals_of_chances(cells))


def _is_header(row: Row) -> bool:
    """Outcomes may be named by numbers. Such a row is known by its other cells, and by being no row of chances."""
    if any(_is_named(_COST, cell) for cell in row.cells) or is_pandas_header_with_index(row):
        return True
    corner, figures = row.cells[0], [cell for cell in row.cells if is_figure(cell)]
    if plain_name(corner) == "action":
        return True
    if corner == "":  # the empty cell may be a missing chance, unless the rest leave no room for one
        return all(total > 1 + ROW_SUM for total in _totals_of_chances(figures))
    return (_is_named(_ACTION, corner) or counts_from_zero(row.cells)) and not _is_distribution(figures)


def _label_column(actions: Sheet, paid: list[Row], costs: list[int]) -> int | None:
    """The column named for the actions, or the one that holds the word reward, or the first of distinct words."""
    columns = [i for i, name in enumerate(actions.names) if i not in costs and not names_notes(name)]
    worded = [i for i in columns if not any(map(is_figure, actions.column(i)))]
    named = [i for i in columns if _is_named(_ACTION, actions.names[i])]
    preferred = (
        [i for i in named if i in worded]
        + [i for i in columns for row in paid if _is_named(_REWARD, row.cells[i])]
        + named
        + [i for i in worded if i == 0 or len(set(actions.column(i)) - {""}) == len(actions.rows)]
    )
    return next((i for i in preferred if any(actions.column(i))), None)


def _outcome_columns(actions: Sheet, numeric: list[int], paid: list[Row]) -> list[int]:
    """All the columns of numbers, unless more rows sum to 1 without some that have a heading and no reward.

    A mistake here cannot pass unseen, since the rewards must match the outcomes in number.
    """
    spare = [i for i in numeric if actions.header and not any(is_figure(row.cells[i]) for row in paid)]
    counters = [i for i in numeric if actions.is_row_names(i) or names_identifiers(actions.names[i])]
    unlike_chances = [i for i in spare if not _are_like_chances(actions.column(i)[:ROWS_TRIED])]
    left_out = [[], counters, *([*counters, i] for i in unlike_chances), counters + unlike_chances]
    left_out += [counters + spare] if paid else []
    readings = dict.fromkeys(tuple(i for i in numeric if i not in some) for some in left_out)

    def distributions(columns: tuple[int, ...]) -> int:
        return sum(_is_distribution([row.cells[i] for i in columns]) for row in actions.rows[:ROWS_TRIED])

    return list(max(readings, key=distributions))


def _are_like_chances(cells: list[str]) -> bool:
    """Whether all lie from 0 to 1, and are not a mere count such as 0, 1."""
    values = {as_figure(cell, "," if "," in cell else ".") for cell in cells}
    return all(value is not None and 0 <= value <= 1 for value in values) and values not in ({1}, {0, 1})


def _with_decimal_mark(actions: Sheet, outcomes: list[int]) -> Sheet:
    """A chance has no thousands, so any mark in one is the file's decimal mark."""
    text = "".join(row.cells[i] for row in actions.rows for i in outcomes)
    decimal = actions.file.decimal or next((mark for mark in ",." if mark in text), None)
    return dataclasses.replace(actions, file=dataclasses.replace(actions.file, decimal=decimal))
