"""Headers that are made of numbers, and so look like data."""

from __future__ import annotations

import re

from contract_lab.environments.spreadsheets.cells import is_figure, is_meant_as_number
from contract_lab.environments.spreadsheets.rows import Row
from contract_lab.environments.spreadsheets.sheet import Sheet

_YEAR = re.compile(r"(19|20)\d\d")


def counts_from_zero(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2 and so on, as pandas names columns that have no name."""
    return bool(cells) and cells == [str(i) for i in range(len(cells))]


def is_pandas_header_with_index(row: Row) -> bool:
    return row.cells[0] == "" and counts_from_zero(row.cells[1:])


def refuse_possible_header(sheet: Sheet) -> None:
    """Refuse a first row that reads as data, but may as well be a header."""
    if sheet.may_lack_header and len(sheet.rows) > 1 and (reason := _why_a_header(sheet)):
        first = sheet.rows[0]
        cure = "set header=true if it is one, or header=false if it is data."
        raise sheet.file.refusal(f"line {first.line} ({', '.join(first.cells)}) may be a header, as {reason}; {cure}")


def _why_a_header(sheet: Sheet) -> str | None:
    first, below = sheet.rows[0], sheet.with_rows(sheet.rows[1:])
    columns = [(cell, below.column(i)) for i, cell in enumerate(first.cells)]
    if counts_from_zero(first.cells) and _may_be_from_pandas(sheet):
        return "pandas numbers its columns from 0"
    if first.cells[0] == "" and all(below.column(0)):
        return "it alone leaves the first column empty"
    if any(cell and not is_meant_as_number(cell) and all(map(is_figure, rest)) for cell, rest in columns):
        return "it has a word above a column of numbers"
    if any(_YEAR.fullmatch(cell) and _has_only_decimals(rest) for cell, rest in columns):
        return "it has a year above a column with no other whole number"
    return None


def _has_only_decimals(column: list[str]) -> bool:
    """Fewer than three would show no habit."""
    return len(column) >= 3 and all(is_figure(cell) and not cell.isdigit() for cell in column)


def _may_be_from_pandas(sheet: Sheet) -> bool:
    """pandas writes no title, parts no cells by spaces, and writes 0 as 0.0 in a column that holds decimals."""
    below = [sheet.column(i)[1:] for i in range(len(sheet.names))]
    has_bare_zeros = any("0" in column and any("." in cell for cell in column) for column in below)
    return sheet.rows[0].line == 1 and sheet.separator != " " and not has_bare_zeros
