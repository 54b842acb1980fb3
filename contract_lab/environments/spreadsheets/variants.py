"""Scenarios or types: a row for each, with a column for each parameter and perhaps a label and a weight."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from contract_lab.core.errors import suggest
from contract_lab.core.variant_rows import Rows, entry_named
from contract_lab.environments.spreadsheets import cells
from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.sheet import Sheet, read_sheet
from contract_lab.environments.spreadsheets.totals import refuse_totals

_WEIGHTS = re.compile(r"(weight|share|count)s?|mass|frequency|probability")
_LABELS = re.compile(r"(label|name|type|scenario)s?")
_TRAILING_UNIT = re.compile(r"\s*(\(.*\)|\[\D*\])$")


def read_variants(
    file: CsvFile, params: Mapping[str, Any], columns: Sequence[str] | None, weights: str | None, labels: str | None
) -> Rows:
    """`weights` and `labels` name their columns. If `columns` is given, any column not named is passed over."""
    sheet = read_sheet(file, lambda row: any(_parameter(cell, params) for cell in row.cells))
    if sheet.header is None:
        raise file.refusal(f"it has no header; name each column after a parameter, from {', '.join(params)}.")
    chosen = [None if name is None else sheet.position(name) for name in (weights, labels)]
    read = [i for i in (map(sheet.position, columns) if columns else range(len(sheet.names))) if i not in chosen]
    named = {i: name for i in read if (name := _parameter(sheet.names[i], params))}
    others = [i for i in read if i not in named]
    weight = _only(sheet, others, _WEIGHTS, "weights") if weights is None else chosen[0]
    label = _label_column(sheet, [i for i in others if i != weight]) if labels is None else chosen[1]
    _refuse_unknown(sheet, [i for i in others if i not in (weight, label)], params)
    if not named or len(set(named.values())) < len(named):
        cure = f"give each parameter that varies one column, named from {', '.join(params)}."
        raise file.refusal(f"its columns are {sheet.listed(range(len(sheet.names)))}; {cure}")

    values = sheet.numbers([*named, *([] if weight is None else [weight])], cells.as_figure)
    refuse_totals(sheet, values, "or rename it if it is data")
    for row in np.flatnonzero(values[:, -1] <= 0) if weight is not None else ():
        found = f"line {sheet.rows[row].line} has the weight {values[row, -1]:g}"
        raise file.refusal(f"{found}; give a positive one, or delete the row.")
    return Rows(
        dict(zip(named.values(), values.T, strict=False)),
        None if weight is None else values[:, -1],
        None if label is None else _labels(sheet, label),
    )


def _parameter(heading: str, params: Mapping[str, Any]) -> str | None:
    """The parameter, or the entry of one, that a heading names. Case and spaces count only where they must."""
    name = _TRAILING_UNIT.sub("", heading.lstrip("# "))
    if entry_named(name, params):
        return name
    folded = [known.casefold() for known in params]
    by_folded = {known.casefold(): known for known in params if folded.count(known.casefold()) == 1}
    entry = entry_named(re.sub(r"(?<=\w) (?=\w)", "_", name.casefold()), by_folded)
    return entry and by_folded[entry[0]] + "".join(f"[{i}]" for i in entry[1])


def _only(sheet: Sheet, among: list[int], words: re.Pattern[str], key: str) -> int | None:
    found = [i for i in among if words.fullmatch(cells.plain_name(sheet.names[i]))]
    if len(found) > 1:
        raise sheet.file.refusal(f"the {key} may be in any of {sheet.listed(found)}; set {key} to one of these.")
    return found[0] if found else None


def _label_column(sheet: Sheet, among: list[int]) -> int | None:
    """The one that is named so, or else the first that is all distinct words."""
    if (named := _only(sheet, among, _LABELS, "labels")) is not None:
        return named
    words = (i for i in sheet.columns_with(bool) if i in among and not _holds_numbers(sheet.column(i)))
    return next((i for i in words if len(set(sheet.column(i)) - {""}) == len(sheet.rows)), None)


def _holds_numbers(column: list[str]) -> bool:
    """A label may start with a number, but all of them seldom do."""
    return any(map(cells.is_figure, column)) or all(map(cells.is_meant_as_number, column))


def _refuse_unknown(sheet: Sheet, among: list[int], params: Mapping[str, Any]) -> None:
    """A column of numbers that is not read is most likely a misspelt parameter."""
    for i in sheet.columns_with(bool):
        counts_rows = sheet.is_row_names(i) or cells.names_identifiers(sheet.names[i])
        if i in among and not counts_rows and _holds_numbers(sheet.column(i)):
            cure = sheet.garbling or suggest(sheet.names[i], [*params, "weight"])
            raise sheet.file.refusal(
                f"its column {sheet.listed([i])} is no parameter of the model; {cure} "
                "To pass it over, list the others in columns."
            )


def _labels(sheet: Sheet, column: int) -> list[str]:
    labels, seen = sheet.column(column), {""}
    if sheet.garbling and not all(map(str.isascii, labels)):
        raise sheet.file.refusal(f"{sheet.garbling}.")
    for row, label in zip(sheet.rows, labels, strict=True):
        if label in seen:
            found = f"repeats the label {label!r}" if label else "has no label"
            raise sheet.file.refusal(f"line {row.line} {found}; give each row its own, or delete the row.")
        seen.add(label)
    return labels
