"""An edge list: on each row an agent, a neighbour and perhaps a weight."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from contract_lab.environments.spreadsheets.cells import is_figure, is_meant_as_number, names_identifiers, plain_name
from contract_lab.environments.spreadsheets.file import CsvFile
from contract_lab.environments.spreadsheets.numeric_headers import is_pandas_header_with_index, refuse_possible_header
from contract_lab.environments.spreadsheets.rows import Row
from contract_lab.environments.spreadsheets.sheet import Sheet, has_name, read_sheet
from contract_lab.environments.spreadsheets.totals import refuse_totals

# A name has the first role with one of its words, so that "target agent" is a neighbour.
_ROLES = {
    "weight": re.compile(r"\b(weights?|wt?|strength|intensity|value|spillover|influence|gewicht|poids|peso)\b"),
    "neighbour": re.compile(r"\b(target|to|dst|dest(ination)?|neighbou?r|peer|helper|by|j)\b"),
    "agent": re.compile(r"\b(source|from|src|origin|agent|helped|i)\b"),
}


def read_edges(file: CsvFile, size: int, columns: Sequence[str | int] | None = None) -> np.ndarray:
    """[edges, 2 or 3], among `size` agents. `columns` gives the agent's, the neighbour's and any weight's."""

    def is_header(row: Row) -> bool:
        is_named = any(has_name(row, column) for column in columns or ())
        return is_named or is_pandas_header_with_index(row) or {"agent", "neighbour"} <= set(map(_role, row.cells))

    sheet = read_sheet(file, is_header)
    edges = sheet.numbers([sheet.position(column) for column in columns] if columns else _edge_columns(sheet))
    refuse_possible_header(sheet)
    refuse_totals(sheet, edges, "or rename it if it is an edge")
    for i in np.flatnonzero(~joins_two_agents(edges, size)):
        found = f"line {sheet.rows[i].line} joins {edges[i, 0]:g} and {edges[i, 1]:g}"
        raise file.refusal(f"{found}; each edge joins two different agents, from 0 to {size - 1}.")
    return edges


def joins_two_agents(edges: np.ndarray, size: int) -> np.ndarray:
    """[edges]: whether the ends are two different whole numbers below `size`."""
    ends = edges[:, :2]
    return ((ends == ends.round()) & (ends >= 0) & (ends < size)).all(1) & (ends[:, 0] != ends[:, 1])


def _role(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if words.search(plain_name(name))), None)


def _edge_columns(sheet: Sheet) -> list[int]:
    """By their names as far as those go, and otherwise in order."""
    roles = [_role(name) for name in sheet.names]
    weights = [i for i, role in enumerate(roles) if role == "weight" and len(roles) > 2]
    ends = _possible_ends(sheet, roles, weights)
    if not weights and len(ends) == 3 and _is_weighted_in_order(sheet, ends):
        ends, weights = ends[:2], ends[2:]
    if len(ends) != 2 or len(weights) > 1:
        raise sheet.file.refusal(
            f"it is unclear which of its columns ({sheet.listed(range(len(roles)))}) hold the agent, the neighbour and "
            "any weight; name them source, target and weight, or list them in that order in columns, as in [1, 2]."
        )
    return sorted(ends, key=lambda i: (roles[i] == "neighbour") - (roles[i] == "agent")) + weights


def _possible_ends(sheet: Sheet, roles: list[str | None], weights: list[int]) -> list[int]:
    """The columns of numbers, less those that are known to be something else."""
    numeric = sheet.columns_with(is_figure if sheet.header else is_meant_as_number) or list(range(len(roles)))
    ends = [i for i in numeric if i not in weights and not sheet.is_row_names(i)]
    named = [i for i in ends if roles[i] is not None]
    others = [i for i in ends if i in named or not names_identifiers(sheet.names[i])]
    if weights and len(named) == 2:
        return named
    return others if len(others) >= 2 else ends  # an agent's column may itself be called id


def _is_weighted_in_order(sheet: Sheet, columns: list[int]) -> bool:
    """Whether three columns are two ends and a weight, as they are unless their names or their numbers cast doubt.

    A header that names both ends would name a weight too, and a first column that counts the rows may be no end.
    """
    if sheet.header is None:
        return True
    first, _, third = (sheet.column(i) for i in columns)
    counts = any(first == [str(start + i) for i in range(len(first))] for start in (0, 1))
    roles = [_role(sheet.names[i]) for i in columns]
    is_open = roles in ([None, None, None], ["agent", None, None], [None, "neighbour", None])
    return is_open and not (counts and all(map(str.isdigit, third)))
