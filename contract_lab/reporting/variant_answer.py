"""A stored answer for several scenarios or types, as text and columns."""

from __future__ import annotations

from collections import Counter
from typing import Any

from contract_lab.core.certificate import Certificate, listed, vector
from contract_lab.core.pay_table import number, zeroed
from contract_lab.core.variant_text import (
    Breakdown,
    all_columns,
    certificate_rows,
    contract_text,
    headline_rows,
    names_of,
    printed_table,
)
from contract_lab.reporting.answer import Answer, Rows

_OF_THE_TABLE = ("example", "grid", "paired", "weights", "labels", "columns")  # keys for which its rows stand


def u1_title(found: Breakdown) -> str:
    return "Mean u1" if found["noun"] == "type" else "Worst u1"


class VariantAnswer(Answer):
    """Each scenario or type has a row in a table of its own, which holds his action and his u2."""

    @property
    def found(self) -> Breakdown:
        return self.record["variants"]

    def contract_heading(self) -> str:
        return "Menu" if self.found["has_menu"] else super().contract_heading()

    def contract_cell(self) -> str:
        return contract_text(self.found) if self.found["has_menu"] else super().contract_cell()

    def action_cell(self) -> str:
        labels = Counter(x for x in self.found["a"].get("action", []) if isinstance(x, str))
        return ", ".join(f"{name} ({count})" for name, count in labels.items()) or super().action_cell()

    def utility_cells(self) -> dict[str, str]:
        cells = {u1_title(self.found): number(self.record["u1"])}
        if trusting := self.record.get("trusting"):
            names = names_of(self.found)
            failed = [name for name, holds in zip(names, trusting["feasible"], strict=True) if not holds]
            refused = f"refused or infeasible in scenario {listed(failed)}"
            cells["Trusting one model"] = refused if failed else f"worst u1 {number(min(trusting['u1']))}"
        return cells

    def rows(self) -> Rows:
        trusting = self.record.get("trusting")
        return super().rows() + ([("The trusting contract", vector(zeroed(trusting["t"])))] if trusting else [])

    def certificate_rows(self) -> Rows:
        return certificate_rows(Certificate.from_dict(self.record["certificate"]), self.found)

    def own_table(self, most: int) -> tuple[str, list[list[str]]]:
        noun, count = self.found["noun"], len(names_of(self.found))
        return f"By {noun}" + f"; {noun}s.csv has all {count}" * (count > most), printed_table(self._in_full(), most)

    def stated_parameters(self, values: dict[str, Any]) -> dict[str, Any]:
        """Without those that the table sets, and the keys from which it was made."""
        tabled = {name.partition("[")[0] for name in self.found["params"]}

        def is_shown(name: str, value: Any) -> bool:
            section, _, key = name.partition(".")
            if section == f"{self.found['noun']}s":
                return bool(value) and key.partition(".")[0] not in _OF_THE_TABLE
            return name not in tabled

        return {name: value for name, value in values.items() if is_shown(name, value)}

    def own_sheets(self) -> dict[str, list[dict[str, Any]]]:
        found, record = self._in_full(), self.record
        columns = {found["noun"]: names_of(found)} | all_columns(found)
        if found["has_menu"]:
            bunch_of = {row: place for place, bunch in enumerate(found["bunches"]) for row in bunch}
            columns["bunch"] = [str(bunch_of.get(row, "")) for row in range(len(names_of(found)))]
        run = {name: record[name] for name in ("run", "sweep", "seed", "status")}
        run |= {f"params.{name}": value for axis in record["axes"] for name, value in axis.items()}
        rows = [run | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return {f"{found['noun']}s.csv": rows}

    def _choice_rows(self) -> Rows:
        return list(headline_rows(self.found))

    def _utility_columns(self) -> dict[str, Any]:
        columns, results, trusting = super()._utility_columns(), self.found["results"], self.record.get("trusting")
        if "served" in results:
            return columns | {"served": sum(results["served"]), "bunched": sum(map(len, self.found["bunches"]))}
        return columns | {"trusting_u1": min(trusting["u1"]) if trusting and all(trusting["feasible"]) else None}

    def _in_full(self) -> Breakdown:
        """With what was worked out beside the answer as further results."""
        more = {}
        if "marginal" in (tariff := self.record.get("tariff", {})):
            more[f"marginal {tariff['payment']}"] = tariff["marginal"]
        if trusting := self.record.get("trusting"):
            more |= {"trusting u1": trusting["u1"], "trusting feasible": trusting["feasible"]}
        return self.found | {"results": self.found["results"] | more}
