"""A stored answer for several scenarios or types as rows: for the terminal, the report and the spreadsheets."""

from __future__ import annotations

from typing import Any

from contract_lab.core.certificate import listed, vector
from contract_lab.core.pay_table import number, zeroed
from contract_lab.core.stored_format import Record
from contract_lab.core.variant_text import Breakdown, all_columns, headline_rows, names_of, printed_table

_OF_THE_TABLE = ("example", "grid", "paired", "weights", "labels", "columns")  # keys for which its rows stand


def breakdown_of(record: Record) -> Breakdown:
    """With what was worked out beside the answer as further results."""
    found, more = record["variants"], {}
    if "marginal" in (tariff := record.get("tariff", {})):
        more[f"marginal {tariff['payment']}"] = tariff["marginal"]
    if trusting := record.get("trusting"):
        more |= {"trusting u1": trusting["u1"], "trusting feasible": trusting["feasible"]}
    return found | {"results": found["results"] | more}


def u1_title(found: Breakdown) -> str:
    return "Mean u1" if found["noun"] == "type" else "Worst u1"


def answer_rows(record: Record) -> list[tuple[str, str]]:
    found = record["variants"]
    rows = [*headline_rows(found), (u1_title(found), number(record["u1"]))]
    if trusting := record.get("trusting"):
        rows.append(("Trusting one model", f"t = {vector(zeroed(trusting['t']))}; {trusting_cell(record)}"))
    return rows


def trusting_cell(record: Record) -> str:
    """How the contract that is best at the model's own parameters fares."""
    if not (trusting := record.get("trusting")):
        return "n/a"
    failed = [name for name, holds in zip(names_of(record["variants"]), trusting["feasible"], strict=True) if not holds]
    return (
        f"refused or infeasible in scenario {listed(failed)}" if failed else f"worst u1 {number(min(trusting['u1']))}"
    )


def table_of(record: Record, most: int) -> tuple[str, list[list[str]]]:
    """A caption, and rows with their headings first."""
    found = breakdown_of(record)
    rest = f"; {found['noun']}s.csv has all {len(names_of(found))}" * (len(names_of(found)) > most)
    return f"By {found['noun']}{rest}", printed_table(found, most)


def shared_parameters(values: dict[str, Any], found: Breakdown) -> dict[str, Any]:
    """Without those that the table sets, and the keys from which it was made."""
    tabled = {name.partition("[")[0] for name in found["params"]}

    def is_shown(name: str, value: Any) -> bool:
        section, _, key = name.partition(".")
        if section == f"{found['noun']}s":
            return bool(value) and key.partition(".")[0] not in _OF_THE_TABLE
        return name not in tabled

    return {name: value for name, value in values.items() if is_shown(name, value)}


def summary_columns(record: Record) -> dict[str, Any]:
    """What summary.csv adds for such a run."""
    results, trusting = record["variants"]["results"], record.get("trusting")
    if "served" in results:
        return {"served": sum(results["served"]), "bunched": sum(map(len, record["variants"]["bunches"]))}
    return {"trusting_u1": min(trusting["u1"]) if trusting and all(trusting["feasible"]) else None}


def long_rows(record: Record) -> list[dict[str, Any]]:
    """One for each scenario or type."""
    found = breakdown_of(record)
    columns = {found["noun"]: names_of(found)} | all_columns(found)
    if found["has_menu"]:
        bunch_of = {row: place for place, bunch in enumerate(found["bunches"]) for row in bunch}
        columns["bunch"] = [str(bunch_of.get(row, "")) for row in range(len(names_of(found)))]
    run = {name: record[name] for name in ("run", "sweep", "seed", "status")}
    run |= {f"params.{name}": value for axis in record["axes"] for name, value in axis.items()}
    return [run | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
