"""Solutions and their scores as plain values."""

from __future__ import annotations

import torch

from contract_lab.core.choice_solution import ChoiceSolution
from contract_lab.core.competition_solution import CompetitionSolution
from contract_lab.core.repeated_solution import RepeatedSolution
from contract_lab.core.solution import Solution
from contract_lab.core.stored_format import Record
from contract_lab.evaluation.metrics import Score

STORED_IN_FULL = 1000  # entries of a and t up to which references and other optima are stored in full


def solution_fields(solution: Solution) -> Record:
    box, small = solution.problem.contract_box, solution.t.numel() + solution.a.numel() <= STORED_IN_FULL
    fields = {
        "status": str(solution.status),
        "t": listed(solution.t),
        "a": listed(solution.a),
        "u1": solution.total_u1,
        "u2": listed(solution.u2) if isinstance(solution.u2, torch.Tensor) else solution.u2,
        "t_names": None if solution.outcomes is not None or box.names is None else list(box.names),
        "steps": solution.steps,
        "certificate": solution.certificate.to_dict(),
        "local_optima": [
            {"t": listed(x.t), "a": listed(x.a), "u1": x.u1} if small else {"u1": x.u1} for x in solution.local_optima
        ],
        "notes": list(solution.notes),
    }
    if rivals := solution.rival_labels():
        fields["rival_labels"] = rivals
    if isinstance(solution, ChoiceSolution):
        fields["chosen"] = solution.chosen.to_dict()
    if isinstance(solution, RepeatedSolution) and solution.feasible:
        first = solution.policy()[0].action
        fields["chosen"] = {"action": first, "name": solution.problem.action_box.name(first)}  # type: ignore[attr-defined]
        fields["repeated"] = True
    if isinstance(solution, CompetitionSolution):
        fields["each_u1"] = listed(solution.u1)
        if (joint := solution.collusion) is not None and joint.converged:
            fields["collusion"] = {"t": listed(joint.t), "a": listed(joint.a), "u1": joint.u1}
    if solution.outcomes is None:
        return fields
    if labels := solution.problem.outcome_labels:
        fields["outcome_labels"] = list(labels)
    return fields | {"outcomes": listed(solution.outcomes), "wage_quantiles": solution.wage_quantiles()}


def score_fields(found: Score) -> Record:
    reference = found.reference
    if reference is not None and len(reference["t"]) + len(reference["a"]) > STORED_IN_FULL:
        reference = {key: value for key, value in reference.items() if key not in ("t", "a")}
    final = {name: values[-1] for name, values in found.history.items() if name != "step"}
    return final | {"zero_reference": found.zero_reference, "reference": reference}


def listed(values: torch.Tensor) -> list[float]:
    return values.flatten().tolist()
