"""The numbers of an optimum that are drawn against a parameter."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from contract_lab.core.stored_format import Record
from contract_lab.core.variant_text import names_of
from contract_lab.reporting.answer import Answer
from contract_lab.reporting.answer_kinds import action_levels
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.style import literal, symbol
from contract_lab.reporting.variant_answer import u1_title
from contract_lab.reporting.variant_figures import entry_label, without_rounding

Reader = Callable[[Record], Any]
MAX_SERIES = 5  # entries of a vector up to which each has a line of its own
OWN_PANELS = 4  # entries of a contract up to which each has a panel, since their units may differ
_SPREAD: dict[str, Callable[[Any], Any]] = {"most": np.max, "mean": np.mean, "least": np.min}


@dataclass(frozen=True)
class Quantity:
    """One panel: its label, and a reader for each of its lines, by name."""

    label: str
    series: dict[str, Reader]
    metric: str = ""  # the error that says how exactly it is known
    levels: dict[float, str] = field(default_factory=dict)  # the name of each value, if it takes only a few


def optimum_quantities(study: Study) -> list[Quantity]:
    """The contract, the action and u1."""
    records = [run.record for run in study.runs if run.record["t"]] or [study.runs[0].record]
    if all("variants" in record for record in records):
        return _of_variants(records)
    label = "sum of the principals' $u_1$" if "each_u1" in records[0] else "principal's utility $u_1$"
    u1 = Quantity(label, {"": lambda record: record["u1"]}, "delta_u1")
    return [*_contract(records), _action(records), u1]


def _of_variants(records: list[Record]) -> list[Quantity]:
    """A shared contract or a menu's entries, the actions, the share served if that moves, and u1."""
    found = records[0]["variants"]
    quantities = [] if found["has_menu"] else _contract(records)
    for part in ("t", "a") if found["has_menu"] else ("a",):
        for name, values in list(found[part].items())[: OWN_PANELS - 1]:
            if not any(isinstance(x, str) for x in values):
                quantities.append(Quantity(entry_label(name), _by_variant(records, part, name)))
    if not all(all(record["variants"]["results"].get("served", ())) for record in records):
        quantities.append(
            Quantity("share of types served", {"": lambda x: np.mean(x["variants"]["results"]["served"])})
        )
    label = u1_title(found).lower().replace("u1", "$u_1$")
    return [*quantities, Quantity(label, {"": lambda record: record["u1"]}, "delta_u1")]


def _by_variant(records: list[Record], part: str, name: str) -> dict[str, Reader]:
    """A line for each of a few variants, or else for the ends. A type who is left out has NaN."""

    def reader(pick: Callable[[np.ndarray], Any]) -> Reader:
        return lambda record: pick(without_rounding(record["variants"][part].get(name, [None] * len(record["u2"]))))

    found = records[0]["variants"]
    names = found["labels"] or [f"{found['noun']} {row}" for row in names_of(found)]
    if len(names) <= MAX_SERIES and all(names_of(x["variants"]) == names_of(found) for x in records):
        return {literal(label, 16): reader(operator.itemgetter(row)) for row, label in enumerate(names)}
    return {"most": reader(np.fmax.reduce), "least": reader(np.fmin.reduce)}


def _contract(records: list[Record]) -> list[Quantity]:
    first = Answer(records[0])
    wage = "first period's wage" if first.record.get("repeated") else "wage"
    if shares := first.typical_wages():
        return [Quantity(wage, {f"{x:.0%} quantile of $x$": _typical_wage(x) for x in shares}, "err_t")]
    if "outcomes" in first.record:
        return [Quantity(wage, _entries(records, "t", [literal(name, 16) for name in first.named_wages()]), "err_t")]
    names = [symbol(name) for name in first.contract_names()]
    if len(names) <= OWN_PANELS and _are_alike(records, "t"):
        return [Quantity(name, {"": _entry("t", k)}, "err_t") for k, name in enumerate(names)]
    return [Quantity("contract $t$", _entries(records, "t", names), "err_t")]


def _action(records: list[Record]) -> Quantity:
    first, count = records[0], len(records[0]["a"])
    of_agents = isinstance(first["u2"], list) and len(first["u2"]) == count
    each = [f"agent {k}" if of_agents else f"$a_{{{k}}}$" for k in range(count)]
    if of_agents and count <= MAX_SERIES and (labels := action_levels(records)):
        return Quantity("action", _entries(records, "a", each), levels=labels)
    if all("chosen" in record for record in records):
        names = {record["chosen"]["action"]: Answer(record).action_name() or "" for record in records}
        return Quantity("action", {"": lambda record: record["chosen"]["action"]}, levels=names)
    return Quantity("action $a$", _entries(records, "a", [""] if count == 1 else each), "err_a")


def _entries(records: list[Record], key: str, names: list[str]) -> dict[str, Reader]:
    """A line for each entry of a short vector. A long one is shown by its ends and its mean."""
    if 0 < len(names) <= MAX_SERIES and _are_alike(records, key):
        return {name: _entry(key, index) for index, name in enumerate(names)}
    return {name: _summary(key, summarise) for name, summarise in _SPREAD.items()}


def _are_alike(records: list[Record], key: str) -> bool:
    return len({len(record[key]) for record in records}) == 1


def _entry(key: str, index: int) -> Reader:
    return lambda record: record[key][index]


def _typical_wage(share: float) -> Reader:
    return lambda record: Answer(record).typical_wages().get(share, np.nan)


def _summary(key: str, summarise: Callable[[Any], Any]) -> Reader:
    return lambda record: summarise(record[key])
