"""A stored answer as text and columns, for one principal and one agent. Other kinds override what differs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from contract_lab.core.certificate import Certificate, vector
from contract_lab.core.pay_table import contract_rows, formula_heading, number, outcome_names, zeroed, zeroed_utilities
from contract_lab.core.stored_format import Record

Rows = list[tuple[str, str]]  # Each is a label and its text.
MAX_COLUMNS = 64  # of t, a or u2; a longer vector is left to results.jsonl
_SHOWN_QUANTILES = (0.1, 0.5, 0.9)  # of the outcome, where a free wage has one cell or a few panels


@dataclass(frozen=True)
class Answer:
    """The terminal, the report and the spreadsheets all read a record through this."""

    record: Record

    def contract_names(self) -> list[str]:
        return self.record.get("t_names") or [f"t{index}" for index in range(len(self.record["t"]))]

    def named_wages(self) -> dict[str, float | None]:
        """A free wage at each of a few outcomes; empty for any other contract."""
        t = self.record["t"]
        names = outcome_names(self.record.get("outcome_labels"), self.record.get("outcomes", []), len(t))
        return dict(zip(names, t, strict=False))

    def typical_wages(self) -> dict[float, float]:
        """A long free wage at a low, a middle and a high outcome, by probability; empty for any other contract."""
        quantiles = [] if self.named_wages() else self.record.get("wage_quantiles", [])
        return {share: wage for share, _, wage in quantiles if share in _SHOWN_QUANTILES}

    def action_name(self) -> str | None:
        """Of one of finitely many actions."""
        return self.record["chosen"]["name"].removeprefix("a = ") if "chosen" in self.record else None

    def contract_heading(self) -> str:
        if self.typical_wages():
            return f"Wage at the {', '.join(f'{share:.0%}' for share in _SHOWN_QUANTILES)} quantiles of x"
        if "outcomes" in self.record:
            return "Wages"
        return formula_heading(self.record.get("t_names"))

    def contract_cell(self) -> str:
        t = zeroed(self.record["t"])
        if named := self.named_wages():
            return ", ".join(f"{name}: {number(wage)}" for name, wage in zip(named, t, strict=True))
        return vector(list(self.typical_wages().values()) or t)

    def action_cell(self) -> str:
        return self.action_name() or (vector(zeroed(self.record["a"])) if self.record["a"] else "n/a")

    def utility_cells(self) -> dict[str, str]:
        """By heading."""
        (u2,) = self._without_rounding([self.record["u2"]])
        return {"Principal's u1": number(self.record["u1"]), "Agent's u2": number(u2)}

    def rows(self) -> Rows:
        """The answer in full, for the table of one run."""
        return [*self._choice_rows(), *self.utility_cells().items()]

    def certificate_rows(self) -> Rows:
        return Certificate.from_dict(self.record["certificate"]).rows(self.record.get("rival_labels"))

    def own_table(self, most: int) -> tuple[str, list[list[str]]] | None:
        """Where the answer needs a table to itself: its caption, and the headings followed by up to `most` rows."""
        return None

    def stated_parameters(self, values: dict[str, Any]) -> dict[str, Any]:
        """Those of `values` that are worth listing beside the answer."""
        return values

    def columns(self) -> dict[str, Any]:
        """Its part of a row of summary.csv."""
        t, a = self.record["t"], self.record["a"]
        columns: dict[str, Any] = {}
        if len(t) <= MAX_COLUMNS:
            columns |= {f"t.{name}": value for name, value in zip(self.contract_names(), t, strict=True)}
        columns |= {f"wage.{name.replace(' = ', '=')}": wage for name, wage in self.named_wages().items()}
        columns |= {f"wage.q{100 * share:.0f}": wage for share, wage in self.typical_wages().items()}
        if len(a) <= MAX_COLUMNS:
            columns |= {f"a.{index}": value for index, value in enumerate(a)}
        if name := self.action_name():
            columns["action"] = name
        return columns | self._utility_columns()

    def own_sheets(self) -> dict[str, list[dict[str, Any]]]:
        """Its rows of any other spreadsheet, by file name."""
        return {}

    def _choice_rows(self) -> Rows:
        record, named = self.record, list(self.named_wages())
        contract = contract_rows(record["t"], record.get("t_names"), record.get("wage_quantiles", []), named)
        return [*contract, ("Action a", self.action_cell())]

    def _utility_columns(self) -> dict[str, Any]:
        u2 = self.record["u2"]
        each = {"u2": None} | numbered("u2", u2) if isinstance(u2, list) else {"u2": u2}
        return {"u1": self.record["u1"]} | each

    def _without_rounding(self, u2: list[float | None]) -> list[float | None]:
        active = (self.record.get("certificate") or {}).get("active", {})
        return zeroed_utilities(u2, self.record["u1"], active, "settled" in self.record)


def numbered(name: str, values: list[Any]) -> dict[str, Any]:
    """A column for each of the first entries."""
    return {f"{name}.{index}": value for index, value in enumerate(values[:MAX_COLUMNS])}
