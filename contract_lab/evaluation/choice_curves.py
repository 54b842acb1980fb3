"""What each of finitely many actions costs and yields, as plain lists for a figure."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from contract_lab.core.choice_solution import ChoiceSolution

SOLVED_FOR_A_FIGURE = 32  # actions; with more, those that the solve ruled out are shown by their bounds


def choice_curves(solution: ChoiceSolution, kinds: Collection[str], every: bool = False) -> dict[str, Any]:
    if "actions" not in kinds:
        return {}
    cheap = solution.problem.action_box.count <= SOLVED_FOR_A_FIGURE  # type: ignore[attr-defined]
    actions = solution.by_action if every or cheap else solution.considered
    chosen = solution.chosen.action if solution.converged else None
    return {"actions": {"actions": [x.to_dict() for x in actions], "chosen": chosen}}
