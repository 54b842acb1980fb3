"""Solutions and their scores as plain values."""

from __future__ import annotations

import functools

import torch

from contract_lab.core.choice_solution import ChoiceSolution
from contract_lab.core.competition_solution import CompetitionSolution
from contract_lab.core.game import Profiles
from contract_lab.core.repeated_solution import RepeatedSolution
from contract_lab.core.solution import Solution
from contract_lab.core.stored_format import Record
from contract_lab.core.variant_solutions import VariantSolution
from contract_lab.core.variant_text import names_of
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
    if solution.problem.settle is not None:
        fields["settled"] = True
    return fields | _profile_fields(solution) | _kind_fields(solution)


def _profile_fields(solution: Solution) -> Record:
    """The labels of what the agents of a game choose, together and for each."""
    box = solution.problem.action_box
    if not (solution.converged and isinstance(box, Profiles) and box.labels):
        return {}
    position = box.position(listed(solution.a))
    each = [own.name(own.position(a)) for own, a in zip(box.each, box.values[position], strict=True)]
    return {"chosen": {"action": position, "name": box.name(position)}, "action_labels": each}


def _wage_fields(solution: Solution) -> Record:
    if solution.outcomes is None:
        return {}
    fields = {"outcome_labels": list(labels)} if (labels := solution.problem.outcome_labels) else {}
    return fields | {"outcomes": listed(solution.outcomes), "wage_quantiles": solution.wage_quantiles()}


@functools.singledispatch
def _kind_fields(solution: Solution) -> Record:
    """What one kind of solution adds to its record."""
    return _wage_fields(solution)


@_kind_fields.register
def _(solution: ChoiceSolution) -> Record:
    return {"chosen": solution.chosen.to_dict()} | _wage_fields(solution)


@_kind_fields.register
def _(solution: RepeatedSolution) -> Record:
    if not solution.feasible:
        return _wage_fields(solution)
    first = solution.policy()[0].action
    chosen = {"action": first, "name": solution.problem.action_box.name(first)}  # type: ignore[attr-defined]
    return {"chosen": chosen, "repeated": True} | _wage_fields(solution)


@_kind_fields.register
def _(solution: CompetitionSolution) -> Record:
    fields: Record = {"each_u1": listed(solution.u1)}
    if (joint := solution.collusion) is not None and joint.converged:
        fields["collusion"] = {"t": listed(joint.t), "a": listed(joint.a), "u1": joint.u1}
    return fields


@_kind_fields.register
def _(solution: VariantSolution) -> Record:
    found = solution.breakdown()
    if not found["has_menu"]:
        return {"variants": found} | _wage_fields(solution)
    return {"variants": found, "t_names": [f"{entry}.{name}" for name in names_of(found) for entry in found["t"]]}


def score_fields(found: Score) -> Record:
    reference = found.reference
    if reference is not None and len(reference["t"]) + len(reference["a"]) > STORED_IN_FULL:
        reference = {key: value for key, value in reference.items() if key not in ("t", "a")}
    final = {name: values[-1] for name, values in found.history.items() if name != "step"}
    return final | {"zero_reference": found.zero_reference, "reference": reference}


def listed(values: torch.Tensor) -> list[float]:
    return values.flatten().tolist()
