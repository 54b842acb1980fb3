"""Numbers from a CSV file as spreadsheets save it: any encoding, separator and decimal mark, titles and empty rows."""

from __future__ import annotations

import codecs
import csv
import hashlib
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from contract_lab.core.errors import InputError, suggest

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{other} ']\d{{2,3}})*[{other} ']\d{{3}}|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | dict.fromkeys("$€£¥₹")
    | {"\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_SPOILT = re.compile(r"[-+]?(\d[\d.,]*\S?[\d.,]*|nan|inf(inity)?|n/?a|null|none|-|#[A-Z/0]{3,}[!?]?)", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)


class Row(NamedTuple):
    line: int  # in the file, from 1
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table:
    values: np.ndarray  # [rows, columns]
    header: tuple[str, ...] | None  # a name for each column of `values`
    labels: tuple[str, ...] | None  # a name for each row


@dataclass(frozen=True, eq=False)
class Sheet:
    """A file's cells as text, without titles, notes, or empty rows and columns. Every row has the same length."""

    key: str
    path: str
    separator: str
    header: tuple[str, ...] | None
    rows: list[Row]
    above: tuple[Row, ...] = ()  # the header and what precedes it

    def refusal(self, cure: str) -> InputError:
        return InputError(self.key, self.path, cure)

    def position(self, column: str | int) -> int:
        """Of a column given by its name, in any case, or by its number from 1."""
        names = [name.casefold() for name in self.header or ()]
        wanted = str(column).strip().casefold()
        if names.count(wanted) > 1:
            raise self.refusal(f"several columns are named {column!r}; give the column's number, from 1.")
        if wanted in names:
            return names.index(wanted)
        for row in self.above:  # the last of them may hold units, and not names
            if [cell.casefold() for cell in row.cells].count(wanted) == 1 and sum(map(bool, row.cells)) > 1:
                return [cell.casefold() for cell in row.cells].index(wanted)
        if isinstance(column, int) and 1 <= column <= len(self.rows[0].cells):
            return column - 1
        known = self.header or [str(number + 1) for number in range(len(self.rows[0].cells))]
        raise self.refusal(f"it has no column {column!r}; {suggest(str(column), known)}")

    def numbers(self, columns: Sequence[int], decimal: str | None = None) -> np.ndarray:
        """[rows, columns]. `decimal` is the decimal mark, for a file that leaves it open."""
        cells = [(row.line, row.cells[column]) for row in self.rows for column in columns]
        mark = decimal or self._decimal_mark(cells)
        values = [as_number(cell, mark) for _, cell in cells]
        if None in values:
            line, cell = cells[values.index(None)]
            found = f"{cell!r}, which is not a number with the decimal mark {mark!r}" if cell else "an empty cell"
            raise self.refusal(f"line {line} has {found}; correct it or delete the row.")
        return np.array(values, dtype=float).reshape(len(self.rows), len(columns))

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        """The mark under which more cells are numbers. 1,234 is one under both, so it settles nothing."""
        everywhere = [(row.line, cell) for row in self.rows for cell in row.cells]
        for evidence in (cells, everywhere):
            lead = sum((as_number(cell, ".") is None) - (as_number(cell, ",") is None) for _, cell in evidence)
            if lead:
                return "," if lead > 0 else "."
        for line, cell in cells:
            if as_number(cell, ".") != as_number(cell, ",") and ("," in cell or self.separator == ";"):
                raise self.refusal(f"{cell!r} on line {line} may be a decimal or thousands; set decimal to '.' or ','.")
        return "."


def read_table(path: str | Path, key: str = "file", *, header: bool | None = None, decimal: str | None = None) -> Table:
    """A table of numbers, whose first column may hold labels. Set `header` if the columns' names are numbers."""
    sheet = read_sheet(path, key, header=header)
    labelled = not any(_is_number(row.cells[0]) for row in sheet.rows) or (sheet.header or "-")[0] == ""
    first = int(labelled and len(sheet.rows[0].cells) > 1)
    return Table(
        sheet.numbers(range(first, len(sheet.rows[0].cells)), decimal),
        sheet.header and sheet.header[first:],
        tuple(row.cells[0] for row in sheet.rows) if first else None,
    )


def read_column(
    path: str | Path, column: str | int | None = None, key: str = "file", *, decimal: str | None = None
) -> np.ndarray:
    """One column of numbers. It need not be named if it is the only one."""
    sheet = read_sheet(path, key, one_column=column is None or decimal == ",")
    if column is not None:
        return sheet.numbers([sheet.position(column)], decimal)[:, 0]
    numeric = [i for i in range(len(sheet.rows[0].cells)) if any(_is_number(row.cells[i]) for row in sheet.rows)]
    if len(numeric) > 1 and decimal == "," and sheet.separator == "," and sheet.header is None:
        return read_sheet(path, key, separator=";").numbers([0], decimal)[:, 0]
    if len(numeric) != 1:
        names = ", ".join(repr(sheet.header[i]) if sheet.header else str(i + 1) for i in numeric)
        hint = ", or decimal to ',' if its commas are decimal marks" * (sheet.separator == "," and not sheet.header)
        raise sheet.refusal(f"it has {len(numeric)} columns of numbers; set column to one of {names}{hint}.")
    return sheet.numbers(numeric, decimal)[:, 0]


def read_sheet(
    path: str | Path,
    key: str = "file",
    *,
    header: bool | None = None,
    separator: str | None = None,
    one_column: bool = False,
) -> Sheet:
    """The cells of a file. `one_column` says that under a single heading, 1,5 is one number and not two."""
    text = _decoded(_contents(path, key), path, key)
    if stated := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):
        text, separator = text[stated.end() :], stated[1]
    separator = separator or _separator(text, one_column)
    try:
        rows = _rectangle(_split(text, separator))
    except csv.Error as error:
        raise InputError(key, str(path), f"it is not valid CSV ({error}); close every quotation mark.") from None
    names, body = _header_and_body(rows, header)
    sheet = Sheet(
        key, str(path), separator, names, body, tuple(row for row in rows if body and row.line < body[0].line)
    )
    if not body:
        raise sheet.refusal("it holds no rows of numbers; save the sheet with the data as CSV.")
    for row in body:
        if names and any(row.cells[_filled_length(names) :]):
            raise sheet.refusal(f"line {row.line} has more cells than the header; quote any that hold {separator!r}.")
    if _SUMMARY.fullmatch(body[-1].cells[0]) and len(body) > 1:
        raise sheet.refusal(f"line {body[-1].line} is a summary ({body[-1].cells[0]!r}), not data; delete it.")
    return sheet


def digest(path: str | Path, key: str = "file") -> str:
    """Of the file's bytes, to tell whether it has changed."""
    return hashlib.sha256(_contents(path, key)).hexdigest()


def as_number(cell: str, mark: str) -> float | None:
    """The cell's finite value, allowing for thousands, a currency sign, a per cent sign and (1) for -1."""
    text = cell.translate(_PLAIN).strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip()
    if not _NUMBER[mark].fullmatch(text):
        return None
    value = float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, ".")) / divisor
    return value if math.isfinite(value) else None


def _is_number(cell: str) -> bool:
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def _contents(path: str | Path, key: str) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise InputError(key, str(path), f"it cannot be read ({reason}); give the path of a CSV file.") from None


def _decoded(data: bytes, path: str | Path, key: str) -> str:
    if data.startswith(_WORKBOOKS):
        raise InputError(key, str(path), "this is a workbook or an archive; save the sheet as CSV.")
    encoding = next((name for mark, name in _MARKED_ENCODINGS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) / 4:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # digits and separators are the same in every Western code page
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(key, str(path), "this is not a text file; save the sheet as CSV.")
    return re.sub(r"\r*\n|\r", "\n", text).strip("\N{ZERO WIDTH NO-BREAK SPACE}\x1a")


def _separator(text: str, one_column: bool) -> str:
    lines = [line for line in re.sub(r'"[^"]*"', "x", text).split("\n") if line.strip() and not line.startswith("#")]
    late = [line.strip(" ") for line in lines[len(lines) // 2 :]]  # past any title
    for separator in "\t;|":
        if 2 * sum(separator in line for line in late) > len(late):
            return separator
    if not any("," in line for line in lines if line[0].isdigit() or line in late):
        return " " if any(all(map(_is_number, line.split())) and not _is_number(line) for line in late) else ","
    # A sheet of one column is saved with no separator at all, so its decimal commas look like one.
    headings = [line for line in lines if not _is_number(line)]
    if lines[: len(headings)] == headings and len(headings) < len(lines):
        ragged = len({line.count(",") for line in lines[len(headings) :]}) > 1
        if "," not in headings[-1] and (ragged or one_column) if headings else ragged:
            return "\n"
    return ","


def _split(text: str, separator: str) -> list[Row]:
    delimiter = "\0" if separator == "\n" else separator
    text = re.sub(r'" +(?=[,;\t|]|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells) and not re.match(r"#(\s|$)", row.cells[0] if row.line > 1 else "")]


def _rectangle(rows: list[Row]) -> list[Row]:
    """Padded to one length, and without the columns that are empty throughout."""
    used = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    return [Row(row.line, [row.cells[i] if i < len(row.cells) else "" for i in used]) for row in rows]


def _filled_length(cells: Sequence[str]) -> int:
    return max(i + 1 for i, cell in enumerate(cells) if cell)


def _is_data(row: Row, above: Row | None, wide: bool) -> bool:
    """A lone spoilt number counts, or it would be taken for a heading and silently lost."""
    if any(map(_is_number, row.cells)):
        return True
    under_a_heading = above is not None and above.line == row.line - 1
    return not wide and bool(
        _SPOILT.fullmatch(row.cells[0]) or (under_a_heading and re.search(r"\d[.,]\d", row.cells[0]))
    )


def _header_and_body(rows: list[Row], header: bool | None) -> tuple[tuple[str, ...] | None, list[Row]]:
    filled = [sum(map(bool, row.cells)) for row in rows]
    wide = 2 * sum(count > 1 for count in filled) >= len(rows)
    numeric = [_is_data(row, above, wide) for row, above in zip(rows, [None, *rows], strict=False)]
    # In a table of several columns, a line of one cell above it is a title, and one below it is a note.
    kept = [i for i, count in enumerate(filled) if count > wide or numeric[i]]
    if not kept:
        return None, []
    start = next((i for i in kept if numeric[i] and filled[i] > wide), kept[0] + (header is not False))
    above = start > 0 and start - 1 in kept
    if header is None and not above and wide and start + 1 < len(rows):
        header = rows[start].cells[0] == "" and rows[start + 1].cells[0] != ""  # the corner of a labelled table
    start += bool(header and not above)
    named = header is not False and (above or header)
    body = rows[start : kept[-1] + 1]
    width = max((_filled_length(row.cells) for row in rows[start - bool(named) : kept[-1] + 1]), default=0)
    names = tuple(rows[start - 1].cells[:width]) if named else None
    return names, [Row(row.line, row.cells[:width]) for row in body]
