"""The marginal price or tax that a menu implies for each type."""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError, suggest
from contract_lab.core.modes import entry_point
from contract_lab.core.solution import Solution
from contract_lab.core.variant_solutions import ScreeningSolution
from contract_lab.evaluation.given_contract import lane_model
from contract_lab.forms.variants.members import lanes_of
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT


@entry_point
def marginal_rates(solution: Solution, quantity: int | str = 0, payment: int | str = -1) -> Tensor:
    """How much more each type would just pay for a unit more: his marginal price, or his marginal tax rate.

    It is the slope of his indifference curve at his own item, which a smooth tariff must share. A type who is left out
    has NaN.

    Args:
        solution: Of a `Screening` with a menu.
        quantity: The entry of an item that he gets or earns, by name or position.
        payment: The entry that he pays.
    """
    names = item_names(solution)
    assert isinstance(solution, ScreeningSolution)
    if solution.problem.agent_constraints:
        cure = "these rates hold only for an agent without such limits."
        raise InputError("agent_constraints", list(solution.problem.agent_constraints), cure)
    entries = [position_in(names, "quantity", quantity), position_in(names, "payment", payment)]
    slopes = solution.t.new_full((solution.problem.count, 2), torch.nan)
    if solution.served.any():
        slopes[solution.served] = _agents_slopes(solution)[:, entries]
    return -slopes[:, 0] / slopes[:, 1]


def item_names(solution: Solution) -> list[str]:
    """Of the entries of a menu's items."""
    if not isinstance(solution, ScreeningSolution) or solution.problem.pooled:
        raise InputError("solution", type(solution).__name__, "give that of a cl.Screening that is not pooled.")
    return list(solution.breakdown()["t"])


def position_in(names: list[str], key: str, entry: int | str) -> int:
    if entry in names:
        return names.index(str(entry))
    if not isinstance(entry, int) or not -len(names) <= entry < len(names):
        raise InputError(key, entry, f"an item has no such entry; {suggest(str(entry), names)}")
    return entry % len(names)


def _agents_slopes(solution: ScreeningSolution) -> Tensor:
    """[served, m] of u2 in his item. By the envelope theorem his action may be held."""
    lanes, members = lanes_of(solution.problem), solution.problem.members
    served = solution.served.nonzero()[:, 0].tolist()
    a, t = solution.a[served].reshape(len(served), solution.a[0].numel()), solution.t[served].flatten(1)
    boxes = [members[row].action_box for row in served]
    chosen = [box.position(x) if isinstance(box, Choices) else 0 for box, x in zip(boxes, a, strict=True)]
    own = [lanes.problems[row * lanes.choices + choice] for row, choice in zip(served, chosen, strict=True)]
    model = lane_model(lanes._replace(problems=own), solution.crn, solution.seed)
    if isinstance(boxes[0], Choices) or not a.numel():
        a = t.new_zeros(len(t), 1)
    return Oracle(model).first_order(model.batch.lanes, a, t, AGENT)[1][:, 0, -t.shape[1] :]
