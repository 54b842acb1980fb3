"""How each kind of problem's answer is read. A new kind is a subclass of `Answer` and a line in `KINDS`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from contract_lab.core.certificate import vector
from contract_lab.core.pay_table import number, zeroed
from contract_lab.core.stored_format import Record
from contract_lab.reporting.answer import Answer, Rows, numbered
from contract_lab.reporting.variant_answer import VariantAnswer


class RepeatedAnswer(Answer):
    """The record holds the first period's wages and action, and the utilities of all periods."""

    def contract_heading(self) -> str:
        heading = super().contract_heading()
        return f"First period's {heading[0].lower()}{heading[1:]}"

    def _choice_rows(self) -> Rows:
        return [(f"{label}, first period", text) for label, text in super()._choice_rows()]


class GameAnswer(Answer):
    def utility_cells(self) -> dict[str, str]:
        u2 = self._without_rounding(self.record["u2"])
        return {"Principal's u1": number(self.record["u1"]), "Each agent's u2": vector(u2)}

    def _utility_columns(self) -> dict[str, Any]:
        return super()._utility_columns() | {"worst_u1": self.record["certificate"].get("worst_u1")}


class CompetitionAnswer(Answer):
    """The record's u1 is the sum over the principals. They share one agent, or their agents play a game."""

    def utility_cells(self) -> dict[str, str]:
        u2, joint = self.record["u2"], self.record.get("collusion")
        cells = {"Each principal's u1": vector(zeroed(self.record["each_u1"])), "In all": number(self.record["u1"])}
        if joint:
            cells["If they colluded"] = number(joint["u1"])
        return cells | {"Each agent's u2": vector(self._without_rounding(u2 if isinstance(u2, list) else [u2]))}

    def rows(self) -> Rows:
        joint = self.record.get("collusion")
        return super().rows() + ([("Contracts if they colluded", vector(zeroed(joint["t"])))] if joint else [])

    def _utility_columns(self) -> dict[str, Any]:
        joint = {"collusion_u1": self.record.get("collusion", {}).get("u1")}
        return super()._utility_columns() | numbered("u1", self.record["each_u1"]) | joint


# The first whose test a record passes reads it.
KINDS: tuple[tuple[type[Answer], Callable[[Record], bool]], ...] = (
    (VariantAnswer, lambda record: "variants" in record),
    (CompetitionAnswer, lambda record: "each_u1" in record),
    (GameAnswer, lambda record: isinstance(record["u2"], list)),
    (RepeatedAnswer, lambda record: "repeated" in record),
)


def answer_of(record: Record) -> Answer:
    return next((kind for kind, is_of_kind in KINDS if is_of_kind(record)), Answer)(record)


def action_levels(records: Sequence[Record]) -> dict[float, str]:
    """The label of each number that an agent of a game chose. It is empty unless each number has just one."""
    if not all(len(record.get("action_labels", ())) == len(record["a"]) for record in records):
        return {}
    pairs = {pair for record in records for pair in zip(record["a"], record.get("action_labels", ()), strict=True)}
    return dict(sorted(pairs)) if len(dict(pairs)) == len(pairs) else {}
