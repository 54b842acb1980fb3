"""Rewrite each variant as problems with a plain contract, and an action that is continuous or absent.

Each of finitely many actions becomes a problem of its own, in which the action is a parameter. A free wage becomes a
table with an entry for each outcome. So a *lane* of the rewritten model is a variant together with a choice.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from contract_lab.core.domains import Box, Choices
from contract_lab.core.errors import InputError
from contract_lab.core.problem import Constraint, Function, Problem, WholeModelFunction, arguments, call
from contract_lab.core.variants import Screening, Variants
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import noise_law, shaped_action
from contract_lab.model.precision import model_context
from contract_lab.numerics.boxes import typical_point

CHOICE = "the action chosen"  # A parameter's name that no user's can be.
MAX_TABLE = 256  # outcomes of a free wage; every item's Hessian is held whole


class Lanes(NamedTuple):
    problems: list[Problem]  # By variant, and then by choice.
    choices: int
    outcomes: Tensor | None  # Of a free wage.


@dataclass(frozen=True, eq=False)
class _Rewritten(WholeModelFunction):
    """One of the user's functions, given the chosen action and the wage at the outcome."""

    function: Function
    stated: Problem
    outcomes: Tensor | None
    positional = 3

    def __call__(self, /, *args: Tensor, **params: Any) -> Any:
        choice = params.pop(CHOICE, None)
        if not args:
            return call(self.function, (), params)
        a, t, *x = args
        a = a if choice is None else shaped_action(self.stated, choice)
        if self.outcomes is not None:
            t = (t @ (x[0].reshape(()) == self.outcomes).to(t) if x else t[0]).reshape(self.stated.contract_box.shape)
        return call(self.function, (a, t, *x), params)


def lanes_of(variants: Variants) -> Lanes:
    base, members = variants.base, variants.members
    outcomes = _outcomes(variants) if base.free_schedule else None

    def rewritten(function: Any) -> Any:
        return _Rewritten(function, base, outcomes) if callable(function) else function

    def constraints(given: Any) -> dict[str, Constraint]:
        return {name: Constraint(rewritten(row.function), row.equality) for name, row in given.items()}

    # The constraints on the mean come last, just before participation.
    hers = constraints(base.constraints) | ({"rising": Constraint(lambda a, t: t.diff())} if base.rising else {})
    hers |= constraints(variants.mean_constraints if isinstance(variants, Screening) else {})
    parts = {
        key: rewritten(getattr(base, key)) for key in ("principal", "agent", "noise", "kinks", "reservation_utility")
    }
    parts |= {"constraints": hers, "agent_constraints": constraints(base.agent_constraints)}
    problems = []
    for member in members:
        action, contract = member.action_box, member.contract_box
        if outcomes is not None:
            lower, upper, scale, centre = (
                getattr(contract, key).item() for key in ("lower", "upper", "scale", "centre")
            )
            contract = Box(lower, upper, shape=outcomes.shape, scale=scale, centre=centre)
        if isinstance(action, Choices):
            problems += [
                Problem(action=None, contract=contract, params={**member.params, CHOICE: x}, **parts)
                for x in action.values
            ]
        else:
            problems.append(Problem(action=action, contract=contract, params=member.params, **parts))
    return Lanes(problems, len(problems) // len(members), outcomes)


def _outcomes(variants: Variants) -> Tensor:
    """Every outcome that any variant can have, rising."""
    base, found = variants.base, []
    for name, row in {**base.constraints, **getattr(variants, "mean_constraints", {})}.items():
        if (arguments(row.function, base.params)[0] or 3) < 3:
            cure = "under a free wage a constraint holds in expectation; give it (a, t, x)."
            raise InputError(f"constraints.{name}", row.function, cure)
    with model_context(torch.device("cpu")):
        for member in variants.members:
            box, t = member.action_box, torch.ones(base.contract_box.shape)
            a = box.values[0] if isinstance(box, Choices) else typical_point(Batch([member], [0]).action)[0].numpy()
            law = noise_law(
                member,
                shaped_action(member, torch.tensor(a)),
                t,
                {k: torch.tensor(x) for k, x in member.params.items()},
            )
            if not getattr(law, "has_enumerate_support", False) or law.event_shape or law.batch_shape.numel() != 1:
                cure = f"with {variants.noun}s it needs one outcome with finitely many values; use a wage formula."
                raise InputError("problem.free_schedule", True, cure)
            found.append(law.enumerate_support(expand=False).flatten())
    outcomes = torch.cat(found).unique()
    if len(outcomes) > MAX_TABLE or base.contract_box.size != 1:
        raise InputError("problem.free_schedule", True, f"this needs one wage at each of at most {MAX_TABLE} outcomes.")
    return outcomes
