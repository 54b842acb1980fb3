"""A file's table: named columns of cells, and the numbers in them."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from contract_lab.core.errors import suggest
from contract_lab.environments.spreadsheets import cells
from contract_lab.environments.spreadsheets.decoding import decode
from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.layout import KnownHeader, header_and_body
from contract_lab.environments.spreadsheets.rows import Row, split_rows

Parser = Callable[[str, str], float | None]  # from a cell and a decimal mark


@dataclass(frozen=True, eq=False)
class Sheet:
    file: CsvFile
    separator: str
    header: Row | None
    rows: list[Row]  # all of one length
    garbling: str | None  # why its words cannot be trusted

    @property
    def names(self) -> list[str]:
        """Of each column, or '' where it has none."""
        return self.header.cells if self.header else [""] * len(self.rows[0].cells)

    @property
    def may_lack_header(self) -> bool:
        """Whether the first row is taken for data only because nothing shows it to be a header."""
        return self.header is None and self.file.header is None

    def with_rows(self, rows: list[Row]) -> Sheet:
        return dataclasses.replace(self, rows=rows)

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows]

    def columns_with(self, is_wanted: Callable[[str], bool]) -> list[int]:
        """Those with such a cell, apart from notes."""
        named = enumerate(self.names)
        return [i for i, name in named if not cells.names_notes(name) and any(map(is_wanted, self.column(i)))]

    def is_row_names(self, position: int) -> bool:
        """R and pandas write the names or numbers of the rows as a first column with no name."""
        return position == 0 and self.header is not None and cells.plain_name(self.names[0]) in ("", "unnamed 0")

    def listed(self, positions: Sequence[int]) -> str:
        return ", ".join(repr(self.names[i]) if self.names[i] else str(i + 1) for i in positions)

    def position(self, column: str | int) -> int:
        """Of a column given by its name, in any case, or by its number from 1."""
        matches = [i for i, name in enumerate(self.names) if is_named(name, column)]
        if len(matches) > 1:
            raise self.file.refusal(f"several columns are named {column!r}; give the column's number, from 1.")
        if matches:
            return matches[0]
        if isinstance(column, int) and 1 <= column <= len(self.names):
            return column - 1
        known = [name or str(i + 1) for i, name in enumerate(self.names)]
        cure = f"{self.garbling}." if self.garbling else suggest(str(column), known)
        raise self.file.refusal(f"it has no column {column!r}; {cure}")

    def numbers(self, columns: Sequence[int], parse: Parser = cells.as_number) -> np.ndarray:
        """[rows, columns]. Any cell that is not a number is refused."""
        wanted = [(row, row.cells[column]) for row in self.rows for column in columns]
        mark = self.file.decimal or self._decimal_mark(wanted)
        values = [parse(cell, mark) for _, cell in wanted]
        if None in values:
            row, cell = wanted[values.index(None)]
            found = f"{cell!r}, which is not a number with the decimal mark {mark!r}" if cell else "an empty cell"
            raise self.file.refusal(
                f"line {row.line} has {found}; correct it or delete the row{self._header_hint(row)}."
            )
        return np.array(values, dtype=float).reshape(len(self.rows), len(columns))

    def _header_hint(self, row: Row) -> str:
        """A further cure for a faulty row, if it may be the header."""
        if row is not self.rows[0]:
            return ""
        if self.header and all(row.cells) and not any(map(cells.is_meant_as_number, row.cells)):
            return f", or delete line {self.header.line} if this one is the header"
        return ", or set header=true if it names the columns" if self.may_lack_header else ""

    def _decimal_mark(self, wanted: list[tuple[Row, str]]) -> str:
        """The mark under which more cells are numbers. 1,234 is one under both, so it settles nothing."""
        for evidence in ((cell for _, cell in wanted), (cell for row in self.rows for cell in row.cells)):
            lead = sum((cells.as_number(x, ".") is None) - (cells.as_number(x, ",") is None) for x in evidence)
            if lead:
                return "," if lead > 0 else "."
        for row, cell in wanted:
            if cells.as_number(cell, ".") != cells.as_number(cell, ",") and ("," in cell or self.separator == ";"):
                cure = "set decimal to '.' or ','."
                raise self.file.refusal(f"{cell!r} on line {row.line} may be a decimal or thousands; {cure}")
        return "."


def read_sheet(file: CsvFile, is_known: KnownHeader, *, one_column: bool = False) -> Sheet:
    """`one_column` says that under a single heading, 1,5 is one number and not two."""
    text, garbling = decode(file)
    rows, separator = split_rows(text, file, one_column)
    header, body = header_and_body(rows, file.header, is_known) if rows else (None, [])
    if not body:
        raise file.refusal("it holds no rows of numbers; save the sheet with the data as CSV.")
    if header is not None:
        width = max(i + 1 for i, name in enumerate(header.cells) if name)
        for row in body:  # a note may stand beside the table, but a number there was split or shifted
            if any(map(cells.is_figure, row.cells[width:])):
                cure = f"name every column, and quote any cell that holds {separator!r}."
                raise file.refusal(f"line {row.line} has more cells than the header; {cure}")
    return Sheet(file, separator, header, body, garbling)


def is_named(cell: str, column: str | int) -> bool:
    given, wanted = (unicodedata.normalize("NFC", text).lstrip("# ").strip().casefold() for text in (cell, str(column)))
    return given == wanted and bool(cell)


def has_name(row: Row, column: str | int) -> bool:
    """Whether the row holds the name of this column. A number that can be the column's position is no name."""
    is_position = isinstance(column, int) and 1 <= column <= len(row.cells)
    return not is_position and any(is_named(cell, column) for cell in row.cells)
