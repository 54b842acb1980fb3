"""A sample: one column of numbers."""

from __future__ import annotations

import re

import numpy as np

from contract_lab.environments.spreadsheets.cells import is_number, names_identifiers, plain_name
from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.numeric_headers import is_pandas_header_with_index, refuse_possible_header
from contract_lab.environments.spreadsheets.rows import Row
from contract_lab.environments.spreadsheets.sheet import Sheet, has_name, read_sheet
from contract_lab.environments.spreadsheets.totals import refuse_totals

_OUTCOMES = re.compile(r"loss(es)?|(outcome|output|value|amount|claim|sale|return|profit|revenue)s?")


def read_sample(file: CsvFile, column: str | int | None = None, check_totals: bool = True) -> np.ndarray:
    """The column with this name, or this number from 1. It need not be given if no other column holds numbers."""

    def is_header(row: Row) -> bool:
        is_named = any(map(_names_outcomes, row.cells[1:] or row.cells)) if column is None else has_name(row, column)
        return is_named or is_pandas_header_with_index(row)

    sheet = read_sheet(file, is_header, one_column=column is None or file.decimal == ",")
    values = sheet.numbers([_only_column(sheet) if column is None else sheet.position(column)])
    refuse_possible_header(sheet)
    if check_totals:
        refuse_totals(sheet, values, "or set check_totals=false if it is an outcome")
    return values[:, 0]


def _names_outcomes(cell: str) -> bool:
    return bool(_OUTCOMES.fullmatch(plain_name(cell)))


def _only_column(sheet: Sheet) -> int:
    if len(sheet.names) == 1:
        return 0
    numeric = [i for i in sheet.columns_with(is_number) if not sheet.is_row_names(i)]
    if len(numeric) > 1:
        hint = ", or decimal to ',' if its commas are decimal marks" * (sheet.separator == "," and not sheet.header)
        cure = f"set column to one of {sheet.listed(numeric)}{hint}."
        raise sheet.file.refusal(f"it has {len(numeric)} columns of numbers; {cure}")
    if not numeric or names_identifiers(sheet.names[numeric[0]]):
        cure = f"set column to one of {sheet.listed(range(len(sheet.names)))}."
        raise sheet.file.refusal(f"no column holds numbers, other than ones that count or date the rows; {cure}")
    return numeric[0]
