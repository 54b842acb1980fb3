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
        model, row = self.proposal.assignment.model, self.proposal.lanes.tolist().index(self.lane)
        if model.rule.score:  # its derivatives are not those of its values
            model = model.with_rule(dataclasses.replace(model.rule, score=False))
        a, t = self.proposal.a[row].clone(), self.proposal.t[row].clone()
        # At the answer a term can vanish while its slope in a or t does not, so look beside it too.
        some_a, some_t = (typical_point(box[[self.lane]])[0] for box in (model.batch.action, model.batch.contract))
        for share in (0.0, 0.1):
            if _loses_derivative(model, self.lane, name, a.lerp(some_a, share), t.lerp(some_t, share)):
                raise InputError("statics", name, _CURE)
        return self.statics(name)


@torch.enable_grad()
def _loses_derivative(model: Model, lane: int, name: str, a: Tensor, t: Tensor) -> bool:
    """Whether the differences on both sides agree with each other and not with autograd."""
    params, nodes = {key: value[lane] for key, value in model.batch.params.items()}, model.nodes()
    nodes, value = nodes[model.batch.seed_index[lane] if len(nodes) > 1 else 0], params[name]
    uneven = 1 + torch.arange(value.numel()).to(value).reshape(value.shape).sin() ** 2  # so that no two entries cancel
    direction = torch.where(value == 0, 1.0, value.abs()).nan_to_num(posinf=0.0) * uneven

    def outputs(step: Tensor) -> Tensor:
        moved = params | {name: value + step * direction}
        return torch.cat([model.expectations(a, t, moved, nodes), model.settle_one(a, t, moved)])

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
        + 100 * ROUNDING * here.abs().max() / PARAMETER_NUDGE
    )
    return bool((((right + left) / 2 - found).abs() > allowed).any())
