"""Rows that sum up other rows, and would be mistaken for data.

Neither wording nor arithmetic is enough alone: a firm may be called Total, and 3 is the sum of 1 and 2.
"""

from __future__ import annotations

import collections
import re

import numpy as np

from contract_lab.environments.spreadsheets.cells import plain_name
from contract_lab.environments.spreadsheets.sheet import Sheet

_WORDS_FOR_TOTAL = (
    r"(grand |sub ?)?totals?|sum|overall|mean|average|avg|median|count|std|st ?dev"
    r"|totale|totaal|suma|soma|somme|(gesamt|zwischen)?summe|(ins)?gesamt|mittelwert|moyenne|итого|всего"
    r"|[合总總小][计計]|平均|합계|총계|소계|평균"
)
_IS_SUMMARY = re.compile(_WORDS_FOR_TOTAL)
_HAS_SUMMARY = re.compile(rf"\b({_WORDS_FOR_TOTAL}|all|(min|max)(imum)?)\b")
SHOWN_ROUNDING = 5e-3  # relative; a labelled total may be rounded to three digits
EXACT_SUM = 1e-9  # relative; a row with no such label counts as a total only if it is the sum to rounding error
TELLING_DIGITS = 3  # a sum with fewer significant digits than this is often met by chance


def refuse_totals(sheet: Sheet, values: np.ndarray, otherwise: str, last_line: int | None = None) -> None:
    """`values` [rows, columns] were read from the sheet, and `otherwise` is the cure for a row that is data after all.

    `last_line` is that of the whole table, if the sheet holds only some of its rows.
    """
    if len(values) < 2:
        return
    labels = _summary_labels(sheet)
    uses, last_line = collections.Counter(labels.values()), last_line or sheet.rows[-1].line
    first_uses = {label: i for i, label in reversed(labels.items())}
    for label, i in sorted(first_uses.items(), key=lambda use: use[1]):
        closes_the_table = sheet.rows[i].line == last_line and _IS_SUMMARY.fullmatch(plain_name(label))
        tops_the_table = i in (0, len(values) - 1) and (values[i] == values.max(0)).all()
        if (uses[label] == 1 and (closes_the_table or tops_the_table)) or _sums_up_others(values, i):
            line = sheet.rows[i].line
            raise sheet.file.refusal(f"line {line} is a summary ({label!r}), such as a total; delete it, {otherwise}.")
    if _closes_with_bare_total(sheet, values):
        line = sheet.rows[-1].line
        raise sheet.file.refusal(f"line {line} is the total of the rows above it; delete it, {otherwise}.")


def _summary_labels(sheet: Sheet) -> dict[int, str]:
    """By row, the first cell with a word such as total."""
    columns = sheet.columns_with(lambda cell: any(map(str.isalpha, cell)))
    cells = ((i, row.cells[column]) for i, row in enumerate(sheet.rows) for column in reversed(columns))
    return {i: cell for i, cell in cells if _HAS_SUMMARY.search(cell.casefold().replace("_", " "))}


def _sums_up_others(values: np.ndarray, i: int) -> bool:
    """Whether row i is the sum of several rows right above or below it, or a statistic of all above it."""
    above, below = values[:i][::-1].cumsum(0), values[i + 1 :].cumsum(0)
    whole = np.array([statistic(values[:i], 0) for statistic in (np.sum, np.mean, np.min, np.max)]) if i > 1 else above
    near = np.isclose(whole, values[i], rtol=SHOWN_ROUNDING, atol=0)
    exact = np.isclose(np.concatenate([above[1:], below[1:]]), values[i], rtol=EXACT_SUM, atol=0)
    return bool(values[i].any() and (near.all(1).any() or exact.all(1).any()))


def _closes_with_bare_total(sheet: Sheet, values: np.ndarray) -> bool:
    """Whether the last row is the exact sum of the rest, and either stands apart or is too long a number for chance."""
    last, terms = sheet.rows[-1], int(values[:-1].any(1).sum())
    if terms < 2 or not np.allclose(values[:-1].sum(0), values[-1], rtol=EXACT_SUM, atol=0):
        return False
    stands_apart = last.after_gap or all(len(last.filled) < len(row.filled) for row in sheet.rows[:-1])
    digits = len(f"{np.abs(values[-1]).max():e}".partition("e")[0].replace(".", "").rstrip("0"))
    return stands_apart or digits >= TELLING_DIGITS
