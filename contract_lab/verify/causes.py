"""Find what in the model made a run fail: a jump, or a function that is not finite."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from contract_lab.core.domains import Choices
from contract_lab.core.status import Status
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import Model
from contract_lab.numerics.batched import finite
from contract_lab.numerics.tolerances import ROUNDING, TINY

MOST_VARIABLES = 64  # along each of which a jump is looked for
SAMPLES, JUMP_ZOOMS = 33, 6  # each zoom narrows the steepest interval 32-fold, which shrinks any smooth change with it
LEAST_JUMP = 0.05  # share of the first interval's change that must be left after the last zoom
_AFTER_A_JUMP = (
    Status.STALLED,
    Status.LOCAL_OPTIMUM,
    Status.AGENT_DEVIATES,
    Status.BUDGET_SPENT,
    Status.SINGULAR_HESSIAN,
    Status.INFEASIBLE,
)


def find_cause(status: Status, model: Model, lane: int, a: Tensor, t: Tensor) -> str | None:
    """A remedy that names the cause, or None where nothing more is known than the status says."""
    batch = model.batch
    if not (
        a.is_floating_point() and (len(a), len(t)) == (batch.n, batch.m) and a.isfinite().all() and t.isfinite().all()
    ):
        return None
    if status == Status.NON_FINITE:
        return _not_finite(model, lane, a, t)
    if isinstance(model.problem.action_box, Choices):  # there is nothing between its actions to zoom in on
        return None
    if status in _AFTER_A_JUMP and batch.n + batch.m <= MOST_VARIABLES and model.rule.kind != "sampling":
        return _jump(model, lane, torch.cat([a, t]))
    return None


def _output_names(model: Model) -> list[str]:
    return ["the principal's utility", "the agent's utility", *(f"the constraint {x}" for x in model.constraint_names)]


def _not_finite(model: Model, lane: int, a: Tensor, t: Tensor) -> str | None:
    values = Oracle(model).values(model.batch.lanes[[lane]], a[None], t[None])[0].tolist()
    for name, value in zip(_output_names(model), values, strict=True):
        if not math.isfinite(value):
            return f"At this action and contract {name} is {value}. {Status.NON_FINITE.remedy}"
    return None


def _jump(model: Model, lane: int, z: Tensor) -> str | None:
    """Zoom in on the most abrupt change along each variable, within a size of the answer."""
    batch, oracle = model.batch, Oracle(model)
    box = batch.action[[lane]].beside(batch.contract[[lane]])[0]
    ends = torch.stack([box.clamp(z - box.size_at(z)), box.clamp(z + box.size_at(z))], 1)  # [D, 2]
    variable = torch.arange(len(z), device=z.device)
    for zoom in range(JUMP_ZOOMS):
        line = torch.lerp(ends[:, :1], ends[:, 1:], torch.linspace(0, 1, SAMPLES).to(z))
        points = torch.where(torch.eye(len(z)).to(z).bool()[:, None], line[..., None], z).flatten(0, 1)
        lanes = batch.lanes[[lane]].expand(len(points))
        values = oracle.values(lanes, points[:, : batch.n], points[:, batch.n :]).unflatten(0, line.shape)
        changes = finite(values.diff(dim=1))
        abrupt = (changes - changes.median(1, keepdim=True).values).abs()  # [D, intervals, outputs]
        if not zoom:
            first = abrupt.amax(1) + finite(values).abs().amax(1) * ROUNDING**0.5 + TINY
        left, place = (abrupt / first[:, None]).amax(2).max(1)
        ends = torch.stack([line[variable, place], line[variable, place + 1]], 1)
    index = int(left.argmax())
    if left[index] < LEAST_JUMP:
        return None
    name = _output_names(model)[int((abrupt[index, place[index]] / first[index]).argmax())]
    problem, where = batch.problems[lane], f"{float(ends[index].mean()):.6g}"
    if index < batch.n:
        cure = "Write the jump with torch.where, state a discrete action with cl.Choices, or use a sigmoid."
        return f"At {problem.action_box.label(index, 'a')} = {where} {name} jumps, which no slope shows. {cure}"
    cure = "Write the jump with torch.where, smooth it with a sigmoid, or make this entry a parameter and sweep it."
    return f"At {problem.contract_box.label(index - batch.n, 't')} = {where} {name} jumps, which no slope shows. {cure}"
