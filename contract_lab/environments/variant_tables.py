"""Scenarios or types from a CSV file or a grid."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting
from contract_lab.core.grids import MAX_GRID, grid_axes
from contract_lab.core.variant_rows import Rows, RowSource
from contract_lab.environments.spreadsheets import CsvFile, read_variants


@dataclass(frozen=True)
class Table(Checked, RowSource):
    """Scenarios or types from a CSV file or a grid, for `Robust`, `Screening` and `evaluate`.

    A column or an axis is named after a parameter, or after an entry of one, as `taste[0]` or `taste.0`.

    Args:
        file: A CSV file with a header, and a row for each scenario or type.
        grid: Axes by name, of which every combination is taken. The last changes fastest. Each is a list,
            `{"linear": [from, to, count]}` or `{"log": [from, to, count]}`.
        paired: One more axis, along which several parameters move together.
        weights: One for each type, or the name of the file's column. A column named weight is found by itself.
        labels: One for each row, or the name of the file's column. A column of names is found by itself.
        columns: The names of the file's columns that are read. The default is all.
        decimal: The file's decimal mark, if it leaves that open.
        encoding: The file's code page, such as cp1251. The default is to find it out.
    """

    file: str | os.PathLike | None = None
    _: KW_ONLY
    grid: dict | None = None
    paired: dict | None = None
    weights: str | tuple[float, ...] | None = None
    labels: str | tuple[Any, ...] | None = None
    columns: tuple[str, ...] | None = None
    decimal: str | None = setting(None, choices=(".", ","))
    encoding: str | None = None

    def check(self) -> None:
        if (self.file is None) != bool(self.grid or self.paired):
            raise InputError("file", self.file, "give either a CSV file, or axes in grid or paired.")
        for key in ("weights", "labels") if self.file is None else ():
            if isinstance(getattr(self, key), str):
                raise InputError(key, getattr(self, key), "only a file has columns; give a list with one for each row.")

    def rows(self, params: Mapping[str, Any]) -> Rows:
        given: dict[str, Any] = {"weights": self.weights, "labels": self.labels}
        if self.file is None:
            return Rows(self._combinations(), **given)
        file = CsvFile(os.fspath(self.file), decimal=self.decimal, encoding=self.encoding)
        headings = (name if isinstance(name, str) else None for name in given.values())
        listed = {key: value for key, value in given.items() if not isinstance(value, str | None)}
        return read_variants(file, params, self.columns, *headings)._replace(**listed)

    def _combinations(self) -> dict[str, list[Any]]:
        axes = grid_axes(self.grid or {}, self.paired or {})
        if (count := math.prod(map(len, axes))) > MAX_GRID:
            raise InputError("grid", f"{count:,} rows", f"the limit is {MAX_GRID:,}; use fewer values.")
        rows = list(itertools.product(*axes))
        return {name: [row[place][name] for row in rows] for place, axis in enumerate(axes) for name in axis[0]}
