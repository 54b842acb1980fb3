"""The gradient of a weighted sum of optima in their parameters, for solutions of any form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from contract_lab.core.modes import IN_FLOAT64, entry_point
from contract_lab.core.solution import Solution, Statics
from contract_lab.forms.claims import Proposal
from contract_lab.verify.large import adjoint as large
from contract_lab.verify.large.statics import Sensitivity as LargeSensitivity
from contract_lab.verify.small.adjoint import is_regular, pull_back_rows
from contract_lab.verify.small.statics import Sensitivity
from contract_lab.verify.statics_check import GuardedStatics, check_derivative

_Member = tuple[int, GuardedStatics, Sensitivity]  # a solution's position, its statics, and what those guard


def pull_back(solutions: Sequence[Solution], names: Sequence[str], weights: Statics) -> list[Tensor]:
    """For each name, [solutions, *its shape]. A solution that did not converge gets zeros.

    `weights` holds the gradient in t, in a and in u1, each with a leading axis for the solutions. An empty one is zero.
    Regular small problems are done together, regular large ones one by one, and any other through its own statics.
    """
    params = solutions[0].problem.params
    gradients = [weights.u1.new_zeros(len(solutions), *torch.as_tensor(params[name]).shape) for name in names]
    left = {place for place, solution in enumerate(solutions) if solution.converged}
    for members in _examined_together(solutions):
        places = [place for place, _, _ in members]
        own = Statics(weights.t[places], weights.a[places], weights.u1[places])
        found = _pull_back_together(solutions[places[0]], members, names, own)
        for gradient, part in zip(gradients, found, strict=True):
            gradient[places] = part
        # A slack row or a held entry may have an infinite slope, which a lane's own statics never touch.
        finite = torch.cat([part.reshape(len(places), -1) for part in found], 1).isfinite().all(1)
        left -= {place for place, done in zip(places, finite.tolist(), strict=True) if done}
    for place in sorted(left):
        own = Statics(weights.t[place], weights.a[place], weights.u1[place])
        for gradient, part in zip(gradients, _pull_back_alone(solutions[place], names, own), strict=True):
            gradient[place] = part
    return gradients


@entry_point
def _pull_back_alone(solution: Solution, names: Sequence[str], weights: Statics) -> list[Tensor]:
    guarded = solution.sensitivity
    if isinstance(guarded, GuardedStatics) and isinstance(examined := guarded.statics, LargeSensitivity):
        with IN_FLOAT64:
            if large.is_regular(examined, names):
                _check(solution, guarded.proposal, [guarded.lane], names)
                return large.pull_back_lane(examined, names, weights)
    return [_contracted(weights, solution.statics(name)) for name in names]


def _contracted(weights: Statics, slopes: Statics) -> Tensor:
    pairs = ((weights.t, slopes.t), (weights.a, slopes.a), (weights.u1, slopes.u1))
    return torch.stack([torch.tensordot(weight, x, weight.ndim) for weight, x in pairs if weight.numel()]).sum(0)


def _check(solution: Solution, proposal: Proposal, lanes: list[int], names: Sequence[str]) -> None:
    """Refuse what the solution's own statics would."""
    for name in names:
        solution.check_statics(name)
        check_derivative(proposal, lanes, name)


def _examined_together(solutions: Sequence[Solution]) -> Iterator[list[_Member]]:
    """The converged and regular solutions of small problems, grouped by the examination that measured them."""
    groups: dict[int, list[_Member]] = {}
    for place, solution in enumerate(solutions):
        guarded = solution.sensitivity
        if solution.converged and isinstance(guarded, GuardedStatics) and isinstance(guarded.statics, Sensitivity):
            groups.setdefault(id(guarded.statics.found), []).append((place, guarded, guarded.statics))
    for members in groups.values():
        regular = is_regular(members[0][2]).tolist()
        if kept := [member for member in members if regular[member[2].row]]:
            yield kept


@entry_point
def _pull_back_together(
    first: Solution, members: list[_Member], names: Sequence[str], weights: Statics
) -> list[Tensor]:
    """The first solution stands for all in whether statics are allowed, and in whether constants are promoted."""
    _, guarded, examined = members[0]
    with IN_FLOAT64:
        _check(first, guarded.proposal, [member[1].lane for member in members], names)
        rows = examined.at.point.lanes.new_tensor([member[2].row for member in members])
        return pull_back_rows(examined, rows, names, weights)
