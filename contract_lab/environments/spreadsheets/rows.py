"""Text as rows of cells, under whichever separator it uses."""

from __future__ import annotations

import csv
import io
import re
from typing import NamedTuple

from contract_lab.environments.spreadsheets.cells import is_figure, is_number
from contract_lab.environments.spreadsheets.file import CsvFile

NO_SEPARATOR = "\0"  # of a file with one column; no text holds it
_COMMENT = re.compile(r"#( |$)")
# How pandas writes a missing number in a file of one column. Above a word, it is only the gap beneath a title.
_LONE_EMPTY_CELL = re.compile(r'^""$(?!\n"?[^\W\d])', re.MULTILINE)


class Row(NamedTuple):
    line: int  # in the file, from 1
    cells: list[str]
    after_gap: bool = False  # an empty row comes before it

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def split_rows(text: str, file: CsvFile, one_column: bool) -> tuple[list[Row], str]:
    """Rows of one length, and their separator. Comments, empty rows and empty columns are left out.

    `one_column` says that 1,5 is one number and not two, unless a heading has a comma too.
    """
    if stated := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):
        text, separator = text[stated.end() :], stated[1]
    else:
        separator = _separator(text, one_column, file.decimal)
    rows = _without_comments(_parse(text, separator, file))
    used = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    padded = [row._replace(cells=[row.cells[i] if i < len(row.cells) else "" for i in used]) for row in rows]
    return padded, separator


def _separator(text: str, one_column: bool, decimal: str | None) -> str:
    lines = [line for line in re.sub(r'"[^"]*"', "x", text).split("\n") if line.strip() and not line.startswith("#")]
    late = [line.strip(" ") for line in lines[len(lines) // 2 :]]  # past any title
    for separator in "\t;|":
        if 2 * sum(separator in line for line in late) > len(late):
            return separator
    if not any("," in line for line in late + [line for line in lines if line[0].isdigit()]):
        return " " if any(all(map(is_figure, line.split())) and not is_figure(line) for line in late) else ","
    return NO_SEPARATOR if _commas_are_in_numbers(lines, one_column, decimal) else ","


def _commas_are_in_numbers(lines: list[str], one_column: bool, decimal: str | None) -> bool:
    """A sheet of one column is saved with no separator at all, so its decimal commas look like one."""
    headings = [line for line in lines if not is_number(line)]
    if lines[: len(headings)] != headings or len(headings) == len(lines):
        return False
    ragged = len({line.count(",") for line in lines[len(headings) :]}) > 1
    if headings:
        return "," not in headings[-1] and (ragged or one_column)
    return one_column and (ragged or decimal == ",")


def _parse(text: str, separator: str, file: CsvFile) -> list[Row]:
    text = re.sub(r'" +(?=[,;\t|]|$)', '"', text, flags=re.MULTILINE)
    if separator not in re.sub(r'"[^"]*"', "", text):
        text = _LONE_EMPTY_CELL.sub("NA", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows, line, after_gap = [], 1, False
    try:
        for cells in reader:
            row = Row(line, [cell.strip() for cell in cells], after_gap)
            if reader.line_num > line and _swallows_a_row(cells, separator):
                raise csv.Error("a quoted cell takes in the next row")
            if row.filled:
                rows.append(row)
            line, after_gap = reader.line_num + 1, not row.filled
    except csv.Error as error:
        raise file.refusal(f"line {line} is not valid CSV ({error}); close every quotation mark.") from None
    return rows


def _swallows_a_row(cells: list[str], separator: str) -> bool:
    """Two stray quotation marks, such as ditto marks, make one cell of all that lies between them."""
    inner = [line.split(separator) for cell in cells if "\n" in cell for line in cell.split("\n")]
    return any(len(parts) >= len(cells) and any(map(is_figure, parts)) for parts in inner)


def _without_comments(rows: list[Row]) -> list[Row]:
    """NumPy writes a header as a comment, so one that stands right above the first numbers, and fits them, is kept."""
    kept = [row for row in rows if not _is_comment(row)]
    if kept and kept[0] is not rows[0] and any(map(is_figure, kept[0].cells)):
        comment = rows[rows.index(kept[0]) - 1]
        names = comment.cells[comment.cells[0] == "#" and len(comment.cells) > len(kept[0].cells) :]
        if len(names) == len(kept[0].cells) and not any(is_figure(name.lstrip("# ")) for name in names):
            return [comment._replace(cells=names), *kept]
    return kept


def _is_comment(row: Row) -> bool:
    return bool(_COMMENT.match(row.cells[0]))
