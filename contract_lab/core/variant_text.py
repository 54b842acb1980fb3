"""An answer for several scenarios or types as named columns and rows of text, in memory or stored."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, TypedDict

from contract_lab.core.certificate import BINDING, DEVIATION, TIES, Certificate, listed, vector
from contract_lab.core.pay_table import SOLVED_TO, number, zeroed

Columns = dict[str, list[Any]]  # Each has an entry for every variant. A number that he lacks is NaN, or None if stored.
LISTED_VARIANTS = 12  # rows of a printed table; a longer one shows its first and its last
LISTED_COLUMNS = 6  # of each part of a printed table


class Breakdown(TypedDict):
    """Plain values, which JSON can hold."""

    noun: str
    labels: list[str] | None
    params: Columns
    t: Columns
    a: Columns  # Finitely many actions that have labels are given by those.
    results: Columns  # u1, u2, and what the kind adds
    has_menu: bool
    bunches: list[list[int]]


def names_of(found: Breakdown) -> list[str]:
    return found["labels"] or [str(row) for row in range(len(found["results"]["u1"]))]


def all_columns(found: Breakdown) -> Columns:
    """An entry of the contract or the action whose name is taken gets its symbol in front."""
    columns: Columns = {}
    for symbol, part in (("params", found["params"]), ("t", found["t"]), ("a", found["a"])):
        taken = columns.keys() | found["results"].keys()
        columns |= {f"{symbol}.{name}" if name in taken else name: values for name, values in part.items()}
    return columns | found["results"]


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def varying(columns: Columns) -> Columns:
    return {name: values for name, values in columns.items() if len(set(values)) > 1}


def printed_table(found: Breakdown, most: int = LISTED_VARIANTS) -> list[list[str]]:
    """Headings first. What all the variants share is left out."""
    parts = {"params": varying(found["params"]), "t": found["t"] if found["has_menu"] else {}, "a": found["a"]}
    kept: Any = {key: dict(list(part.items())[:LISTED_COLUMNS]) for key, part in parts.items()}
    results = {name: x for name, x in found["results"].items() if not all(map(is_missing, x))}
    if all(results.get("served", [False])):
        del results["served"]
    columns = all_columns(found | kept | {"results": results})
    # A rent is a difference, so only the rest of the answer tells what its rounding is.
    beside = [x for name in ("u1", "u2") for x in results.get(name, []) if not is_missing(x)]
    texts = [_texts(values, beside if name in ("u2", "rent") else []) for name, values in columns.items()]
    rows = [list(row) for row in zip(names_of(found), *texts, strict=True)]
    if len(rows) > most:
        rows[most // 2 : -(most // 2)] = [["..."] * len(rows[0])]
    return [[found["noun"], *columns], *rows]


def _texts(values: list[Any], beside: list[float]) -> list[str]:
    if any(isinstance(x, bool | str) for x in values):
        return [{True: "yes", False: "no", None: ""}.get(x, x) for x in values]
    numbers = zeroed([None if is_missing(x) else x for x in values], beside, SOLVED_TO)
    return ["" if x is None else number(x) for x in numbers]


def aligned(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def headline_rows(found: Breakdown) -> Iterator[tuple[str, str]]:
    """The contract if all share it, and who binds, is served or is bunched."""
    names, results = names_of(found), found["results"]
    if not found["has_menu"]:
        yield contract_title(found), contract_text(found)
    if "served" in results:
        yield "Types served", f"{sum(results['served'])} of {len(names)}"
    if found["has_menu"]:
        yield "Types bunched", listed([_named_set(bunch, names) for bunch in found["bunches"]]) or "none"
    if "served" not in results:
        worst = [f"{name} (weight {x:.4g})" for name, x in zip(names, results["weight"], strict=True) if x]
        yield "Worst scenarios", listed(worst) or "none"


def certificate_rows(certificate: Certificate, found: Breakdown) -> list[tuple[str, str]]:
    """The judge lists no ties here, and of what binds only participation and the constraints."""
    rows = dict(certificate.rows())
    if certificate.deviation_agent is not None and math.isfinite(gain := certificate.deviation_gain):
        whose = f"for {found['noun']} {names_of(found)[certificate.deviation_agent]}"
        rows[DEVIATION] = f"{gain:.1e} {whose}" if gain else "0"
    titles = {BINDING: "Binding participation and constraints"}
    return [(titles.get(label, label), text) for label, text in rows.items() if label != TIES]


def contract_title(found: Breakdown) -> str:
    if found["has_menu"]:
        return "Menu"
    return f"Contract t ({', '.join(found['t'])})" if len(found["t"]) <= LISTED_COLUMNS else "Contract t"


def contract_text(found: Breakdown) -> str:
    """A shared contract's entries, or the size of a menu."""
    served = found["results"].get("served") or [True]
    if found["has_menu"]:
        items = sum(served) - sum(len(bunch) - 1 for bunch in found["bunches"])
        return f"{items} item(s) for {sum(served)} of {len(served)} types"
    return vector(zeroed([values[served.index(True)] for values in found["t"].values()])) if any(served) else "none"


def _named_set(rows: list[int], names: list[str]) -> str:
    if len(rows) > 2 and rows[-1] - rows[0] == len(rows) - 1:
        return f"{names[rows[0]]} to {names[rows[-1]]}"
    return ", ".join(names[row] for row in rows[:LISTED_COLUMNS]) + f", ... {len(rows)} in all" * (
        len(rows) > LISTED_COLUMNS
    )
