"""Which rows of a file are its header and its data.

Only a title, a row of units or a closing note is passed over. Any other row counts as data, so that a spoilt one is
refused by its line and not lost.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

from contract_lab.environments.spreadsheets.cells import is_figure, is_meant_as_number, is_missing, is_unit, plain_name
from contract_lab.environments.spreadsheets.rows import Row

KnownHeader = Callable[[Row], bool]  # whether a row holds names that this kind of table is known to use
# What a title or a note has, and a label seldom does: a mark, a telling first word, a colon or six words.
_PROSE = re.compile(r"[*`(]|(source|note|table|end of)s?\b|.*:(\s|$)|(\S+\s+){5}\S", re.IGNORECASE)


def header_and_body(rows: list[Row], header: bool | None, is_known: KnownHeader) -> tuple[Row | None, list[Row]]:
    """`header` says whether there is one, where the user has said."""
    shape = _Shape.of(rows)
    rows = _without_closing_notes(rows, shape)
    start = next((i for i, row in enumerate(rows) if shape.is_data(row)), len(rows))
    at = None if header is False else _header_position(rows, start, shape, is_known)
    if at is None and header and start < len(rows):
        at = start
    if at is not None:
        return rows[at], list(itertools.dropwhile(shape.is_units, rows[at + 1 :]))
    while 0 < start < len(rows) and not shape.is_aside(rows[start - 1], set_off=rows[start].after_gap):
        start -= 1
    return None, rows[start:]


@dataclass(frozen=True)
class _Shape:
    """What the file's rows of data look like."""

    is_wide: bool  # most rows fill several cells
    numeric: list[int]  # the columns that hold figures

    @classmethod
    def of(cls, rows: list[Row]) -> _Shape:
        late = rows[len(rows) // 2 :]  # past any title
        numeric = [i for i in range(len(rows[0].cells)) if any(is_figure(row.cells[i]) for row in late)]
        return cls(2 * sum(len(row.filled) > 1 for row in rows) >= len(rows), numeric)

    def spans(self, row: Row) -> bool:
        """Whether the row reaches across the table. R and pandas leave the corner above the row names empty."""
        return len(row.filled) > self.is_wide or all(row.cells[1:])

    def values(self, row: Row) -> list[str]:
        return [row.cells[i] for i in self.numeric if row.cells[i]]

    def is_data(self, row: Row) -> bool:
        """Whether the row holds a figure, or else nothing but spoilt ones where the figures belong."""
        if not self.spans(row):
            return False
        values, is_spoilt = self.values(row), is_meant_as_number if len(self.numeric) == 1 else is_missing
        return any(map(is_figure, row.cells)) or (bool(values) and all(map(is_spoilt, values)))

    def is_units(self, row: Row) -> bool:
        """Whether the row has nothing but units and dashes. One with a label is data whose numbers are missing."""
        units = [cell for cell in row.filled if cell.strip("-")]
        if not units:
            return self.is_wide
        return all(map(is_unit, units)) and any(map(is_unit, self.values(row)))

    def is_aside(self, row: Row, set_off: bool) -> bool:
        """Whether a row next to the data is a title or a note, and not a label whose numbers are missing."""
        if any(map(is_meant_as_number, self.values(row))):
            return False
        is_no_label = bool(self.values(row) or _PROSE.match(row.filled[0]))
        return set_off or (self.is_wide and len(row.filled) == 1 and is_no_label)


def _without_closing_notes(rows: list[Row], shape: _Shape) -> list[Row]:
    end = len(rows)
    while end > 0 and shape.is_wide and len(rows[end - 1].filled) == 1:
        end -= 1
    closing = rows[end:]
    set_off = itertools.accumulate((row.after_gap for row in closing), max)
    return rows[:end] + [row for row, gap in zip(closing, set_off, strict=True) if not shape.is_aside(row, gap)]


def _header_position(rows: list[Row], start: int, shape: _Shape, is_known: KnownHeader) -> int | None:
    """The last row with known names, or else the first full one in the last paragraph of text above row `start`.

    Row `start` itself holds figures, so it can be the header only if the row above does not name their columns.
    """
    above = [i for i in range(start) if shape.spans(rows[i])]
    known = [i for i in above if is_known(rows[i])]
    if known:
        return known[-1]
    is_named_above = bool(above) and len(shape.values(rows[above[-1]])) == len(shape.numeric)
    if start < len(rows) and is_known(rows[start]) and (rows[start].after_gap or not is_named_above):
        return start
    if not above:
        return None
    opening = max(i for i in range(above[-1] + 1) if i == 0 or rows[i].after_gap)
    paragraph = [i for i in above if i >= opening and not (i < above[-1] and _is_title(rows[i], rows[i + 1]))]
    return max(paragraph, key=lambda i: len(shape.values(rows[i])))


def _is_title(row: Row, below: Row) -> bool:
    """Whether the row is a detail such as "Author:, Ann", or is worded as a title above the header of one column."""
    if row.cells[0].endswith(":") and not row.filled[-1].endswith(":"):
        return True
    title, name = plain_name(row.filled[0]), plain_name(below.filled[0])
    return len(row.filled) == 1 and bool(name) and (len(title.split()) > 2 or name in title)
