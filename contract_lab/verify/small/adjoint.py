"""The gradient of a weighted sum of many small optima in all their parameters, by one linear solve for each lane.

The Lagrangian L is stationary in the unknowns z that no bound holds. With R for the weighted sum, the adjoint y solves
L_zz y = R_z in those. The gradient is then that of R - y'L_z with y fixed, in the parameters and in the held unknowns.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from contract_lab.core.solution import Statics
from contract_lab.forms.dense.expansion import Expansion
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.batched import take
from contract_lab.numerics.sensitivity import solve_balanced
from contract_lab.verify.small.statics import Sensitivity
from contract_lab.verify.statics import held_by_bounds, held_by_target


def is_regular(examined: Sensitivity) -> Tensor:
    """[rows] whether the optimum is on no kink, and the agent's peak is not about to vanish."""
    at, batch = examined.at, examined.oracle.batch
    others = _binding(at, examined.found.active, batch) & ~_regular_rows(at, batch)
    return ~others.any(1) & ~at.on_crest & (not examined.oracle.model.read_params)


@torch.enable_grad()
def pull_back_rows(examined: Sensitivity, rows: Tensor, names: Sequence[str], weights: Statics) -> list[Tensor]:
    """For each name, [rows, *its shape]. The `weights` of t, a and u1 have a leading axis for these regular rows."""
    at, found, batch = take(examined.at, rows), take(examined.found, rows), examined.oracle.batch
    lanes, n, binding = at.point.lanes, batch.n, _binding(at, found.active, batch)
    params = {name: batch.params[name].clone().requires_grad_() for name in names}
    model, nodes = examined.oracle.model.at_params(params), examined.oracle.nodes

    # A deviation that ties in any lane is an unknown of all. Where it does not, it is held at the action.
    deviation_rows, kept = slice(n + 1, n + 1 + at.point.deviations.shape[1]), _regular_rows(at, batch)
    kept[deviation_rows] = places = binding[:, deviation_rows].any(0)
    ties, binding = binding[:, deviation_rows][:, places], binding[:, kept]
    tied = torch.where(ties[..., None], at.point.deviations[:, places], at.point.z[:, None, :n])

    unknowns = torch.cat([at.point.z, tied.flatten(1), found.of_rows[:, kept] * binding], 1).requires_grad_()
    a, t, *others, multipliers = unknowns.split([n, batch.m, *[n] * ties.shape[1], binding.shape[1]], 1)
    outputs = model.evaluate(lanes, a, t, nodes)
    leads = [outputs[:, AGENT, None] - model.evaluate(lanes, other, t, nodes, AGENT) for other in others]
    limits = torch.cat([slope(outputs[:, AGENT], a, create_graph=True), *leads, outputs[:, FIRST_CONSTRAINT:]], 1)
    lagrangian = outputs[:, PRINCIPAL] + (multipliers * limits).sum(1)
    conditions = slope(lagrangian, unknowns, create_graph=True)
    total = (
        _weighted(model.settle(lanes, a, t), weights.t) + _weighted(a, weights.a) + outputs[:, PRINCIPAL] @ weights.u1
    )

    action = batch.action[lanes]
    resting = (tied <= action.lower[:, None]) | (tied >= action.upper[:, None])
    held = torch.cat([_held(at, found.active, batch), (resting | ~ties[..., None]).flatten(1)], 1)
    free = torch.cat([~held, binding], 1)
    matrix = torch.stack([slope(column, unknowns, retain_graph=True) for column in conditions.unbind(1)], 1)
    matrix = torch.where(free[:, :, None] & free[:, None], matrix, 0.0)
    pulled = torch.where(free, slope(total, unknowns, retain_graph=True), 0.0)
    solvable = matrix.isfinite().all(2).all(1)[:, None]
    adjoint = solve_balanced(torch.where(solvable[..., None], matrix, 0.0), pulled[..., None])[..., 0]
    adjoint = torch.where(solvable, adjoint * free, torch.nan)
    in_unknowns, *in_params = torch.autograd.grad(
        total - (adjoint * conditions).sum(), [unknowns, *params.values()], materialize_grads=True
    )
    gradients = [gradient[lanes] for gradient in in_params]
    variables, in_variables = unknowns.detach()[:, : held.shape[1]], in_unknowns[:, : held.shape[1]]
    held = held & (in_variables != 0)  # The move of a bound matters only where the sum depends on its entry.
    for row in held.any(1).nonzero()[:, 0].tolist():
        for name, gradient in zip(names, gradients, strict=True):
            gradient[row] += _through_bounds(batch, int(lanes[row]), name, variables[row], held[row], in_variables[row])
    return gradients


def _weighted(part: Tensor, weights: Tensor) -> Tensor:
    """The weights go with the first entries. Any others are a game's beliefs, or the place of an absent action."""
    weights = weights.reshape(len(part), weights[0].numel())
    return (part[:, : weights.shape[1]] * weights).sum()


def _binding(at: Expansion, active: Tensor, batch: Batch) -> Tensor:
    return (at.lower == at.upper) | active[:, batch.n + batch.m :]


def _regular_rows(at: Expansion, batch: Batch) -> Tensor:
    """The incentives, the deviations and the constraints, which leaves out the curvature and the walls."""
    place = torch.arange(at.lower.shape[1], device=batch.device)
    return (place != batch.n) & (place < len(place) - at.point.walls.shape[1])


def _held(at: Expansion, active: Tensor, batch: Batch) -> Tensor:
    """[rows, n + m] the entries of the action and the contract that a binding bound or a target holds."""
    action, contract = batch.action[at.point.lanes], batch.contract[at.point.lanes]
    fixed = torch.cat([action.lower == action.upper, contract.lower == contract.upper], 1)
    held = active[:, : batch.n + batch.m] | fixed
    held[:, : batch.n] |= (at.point.piece != 0) | (batch.target is not None)
    return held


def _through_bounds(batch: Batch, lane: int, name: str, z: Tensor, held: Tensor, gradient: Tensor) -> Tensor:
    """What one lane's gradient gains because a bound or the target is a function of the parameter."""
    problem, gained = batch.problems[lane], torch.zeros_like(batch.params[name][lane])
    first = "action" if batch.target is None else "target_action"
    deviations = [("action", slice(start, start + batch.n)) for start in range(batch.n + batch.m, len(z), batch.n)]
    for key, part in ((first, slice(batch.n)), ("contract", slice(batch.n, batch.n + batch.m)), *deviations):
        if callable(getattr(problem, key)) and held[part].any():
            if key == "target_action":
                moves = held_by_target(problem, name, z[part]).moves
            else:
                moves = held_by_bounds(problem, key, name, z[part], held[part]).moves
            gained += (gradient[part][held[part]] @ moves[held[part]]).view_as(gained)
    return gained
