"""Refuse comparative statics in a parameter whose derivative is lost on its way through a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.process import IgnoringWarnings
from contract_lab.core.solution import Statics
from contract_lab.forms.claims import Proposal
from contract_lab.model.expectations import Model
from contract_lab.numerics.autograd import push_forward
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.tolerances import PARAMETER_NUDGE, ROUNDING

STATICS_AGREEMENT = 1e-5  # of autograd with the differences, relative: statics are promised to about this
_CURE = (
    "the model uses it through math, NumPy, float(), .item(), .detach() or torch.tensor(...), which lose its "
    "derivative; use torch operations, and torch.stack to build a vector."
)


@dataclass(frozen=True)
class GuardedStatics:
    """`statics`, once autograd has been seen to follow the parameter."""

    proposal: Proposal
    lane: int
    statics: Callable[[str], Statics]

    def __call__(self, name: str) -> Statics:
        check_derivative(self.proposal, [self.lane], name)
        return self.statics(name)


def check_derivative(proposal: Proposal, lanes: list[int], name: str) -> None:
    """Refuse a parameter that autograd does not follow in one of these lanes."""
    model, row_of = proposal.assignment.model, {lane: row for row, lane in enumerate(proposal.lanes.tolist())}
    if model.rule.score:  # its derivatives are not those of its values
        model = model.with_rule(dataclasses.replace(model.rule, score=False))
    rows = [row_of[lane] for lane in lanes]
    a, t = proposal.a[rows], proposal.t[rows]
    # At the answer a term can vanish while its slope in a or t does not, so look beside it too.
    some_a, some_t = (typical_point(box[lanes]) for box in (model.batch.action, model.batch.contract))
    a, t = torch.cat([a, a.lerp(some_a, 0.1)]), torch.cat([t, t.lerp(some_t, 0.1)])
    if _loses_derivative(model, proposal.lanes[rows].repeat(2), name, a, t):
        raise InputError("statics", name, _CURE)


@torch.enable_grad()
def _loses_derivative(model: Model, lanes: Tensor, name: str, a: Tensor, t: Tensor) -> bool:
    """Whether the differences on both sides agree with each other and not with autograd."""
    nodes, value = model.nodes(), model.batch.params[name]
    uneven = 1 + torch.arange(value[0].numel()).to(value).view_as(value[0]).sin() ** 2  # so that no two entries cancel
    direction = torch.where(value == 0, 1.0, value.abs()).nan_to_num(posinf=0.0) * uneven

    def outputs(step: Tensor) -> Tensor:
        moved = model.at_params({name: value + step * direction})
        return torch.cat([moved.evaluate(lanes, a, t, nodes), moved.settle(lanes, a, t)], 1)

    step = value.new_zeros((), requires_grad=True)
    try:
        with IgnoringWarnings():  # torch warns of the very conversion that is being looked for
            here = outputs(step)
    except RuntimeError:  # NumPy refuses a tensor that carries a derivative
        return True
    found = push_forward(here, step)(torch.ones_like(step))
    here, nudge = here.detach(), value.new_tensor(PARAMETER_NUDGE)
    right, left = (outputs(nudge) - here) / PARAMETER_NUDGE, (here - outputs(-nudge)) / PARAMETER_NUDGE
    allowed = (
        STATICS_AGREEMENT * found.abs()
        + 10 * (right - left).abs()
        + 100 * ROUNDING * here.abs().amax(1, keepdim=True) / PARAMETER_NUDGE
    )
    return bool((((right + left) / 2 - found).abs() > allowed).any())
