"""What the solve of a competition returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from contract_lab.core.certificate import vector
from contract_lab.core.competition import Competition
from contract_lab.core.errors import InputError
from contract_lab.core.solution import Solution


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CompetitionSolution(Solution):
    """`u1` has an entry for each principal. `collusion` is the solution if they maximised its sum together."""

    u1: Any
    problem: Competition
    collusion: Solution | None = None  # None until there is an equilibrium to set it beside

    @property
    def total_u1(self) -> float:
        return float(self.u1.sum())

    def statics(self, name: str) -> Any:
        raise InputError("statics", name, "a competition has none; sweep the parameter.")

    def _utility_columns(self) -> dict[str, Any]:
        return {f"u1[{principal}]": value for principal, value in enumerate(self.u1.tolist())}

    def _utility_rows(self) -> list[tuple[str, str]]:
        rows = [("Principals' utilities u1", f"{vector(self.u1.tolist())}, in all {self.total_u1:.10g}")]
        if (joint := self.collusion) is None:
            return rows
        found = (f"{joint.u1:.10g} in all", *(vector(x.flatten().tolist()) for x in (joint.t, joint.a)))
        return [
            *rows,
            ("If they colluded", "{}, at t = {} and a = {}".format(*found) if joint.converged else str(joint.status)),
        ]
