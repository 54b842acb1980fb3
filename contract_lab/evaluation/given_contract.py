"""What a given contract does under other parameters.

A problem whose contract is held fixed is the agent's own, so a usual route finds his response, and the judge checks it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.api import solve_many
from contract_lab.core.domains import Box, Choices, as_array
from contract_lab.core.errors import InputError
from contract_lab.core.modes import IN_FLOAT64, entry_point, finding_promotions
from contract_lab.core.problem import Problem
from contract_lab.core.settings import Integration, Newton
from contract_lab.core.solution import Solution
from contract_lab.core.status import Status
from contract_lab.core.variant_rows import Rows, checked_rows
from contract_lab.core.variant_solutions import Evaluation
from contract_lab.core.variants import Tabled, Variants, checked_base
from contract_lab.forms.dense.agent import find_peaks
from contract_lab.forms.variants.members import CHOICE, Lanes, lanes_of
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL, Model
from contract_lab.model.preflight import build_model
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.dense.route import fits

KNOWN_TO = 1e-8  # relative; an optimal contract leaves ties and binding constraints exact to about this in each entry
_FOR_THE_AGENT = Newton(starts=1, contract_scan=8)  # There is one contract, and his own search is as wide as ever.
_PEAK_SEARCH = 256, 8, Newton().inner_steps  # actions scanned, peaks kept, and steps of each climb


class _Options(NamedTuple):
    """Every lane's best action, and its other peaks."""

    lanes: Tensor  # [options]
    a: Tensor  # [options, n]
    values: Tensor  # [options, outputs]
    slack: Tensor  # [options, outputs] a difference that is too small to count


@entry_point
def evaluate(
    problem: Any, contract: Any, scenarios: Tabled | None = None, *, crn: Integration | str | None = None, seed: int = 0
) -> Evaluation:
    """What a contract brings in each scenario, when the agent knows the truth and takes his best action.

    Args:
        problem: Any that `Robust` takes. A `Robust` or a `Screening` stands for its problem and its table.
        contract: A `Solution`, or numbers in the contract's shape. A free wage has one for each outcome, rising.
        scenarios: As for `Robust`. The default is one, with the problem's own parameters.
        crn: How expectations are taken, as an `Integration` or the name of its method. The default is "auto".
        seed: Of the scans and samples.
    """
    variants = _with_scenarios(problem, scenarios)
    with finding_promotions(), IN_FLOAT64:
        lanes = lanes_of(variants)
    t = _checked_contract(contract, lanes)
    responses = solve_many([_held_at(t, lane) for lane in lanes.problems], _FOR_THE_AGENT, crn=crn, seed=seed)
    model = lane_model(lanes, responses[0].crn, seed)
    options = _options(model, t, responses)
    met = _are_met(model, options)
    hers = slice(model.limits, len(model.equalities) - len(model.participants))
    holds, signs = met[:, hers].all(1), met[:, hers.stop :].all(1)
    taken = _taken(options, options.lanes // lanes.choices, holds)
    values, own, box = options.values[taken], options.lanes[taken], model.batch.contract
    beyond = torch.maximum(box.lower - t.flatten(), t.flatten() - box.upper)[own] > KNOWN_TO * box.scale[own]
    a = model.batch.params[CHOICE][own] if isinstance(variants.action_box, Choices) else options.a[taken]
    return Evaluation(
        t=t,
        a=a[:, :0] if variants.action is None else a.reshape(-1, *variants.action_box.shape),
        u1=values[:, PRINCIPAL],
        u2=values[:, AGENT],
        signs=signs[taken],
        constraints=dict(zip(model.constraint_names[hers], values[:, FIRST_CONSTRAINT:].T[hers], strict=True)),
        holds=holds[taken] & ~beyond.any(1),
        statuses=_statuses(responses, lanes.choices),
        outcomes=lanes.outcomes,
        problem=variants,
    )


def lane_model(lanes: Lanes, crn: Integration, seed: int) -> Model:
    with finding_promotions(), IN_FLOAT64:
        return build_model(Batch(lanes.problems, [seed] * len(lanes.problems)), crn)


def _with_scenarios(problem: Any, scenarios: Tabled | None) -> Variants:
    if isinstance(problem, Variants) and scenarios is None:
        return Variants(problem.base, Rows(problem.table), problem.labels)
    base = checked_base(problem.base if isinstance(problem, Variants) else problem)
    return Variants(base, Rows({}) if scenarios is None else checked_rows("scenarios", scenarios, base.params))


def _checked_contract(given: Any, lanes: Lanes) -> Tensor:
    shape = lanes.problems[0].contract_box.shape
    try:
        t = as_array(given.t if isinstance(given, Solution) else given)
    except (TypeError, ValueError, RuntimeError):
        t = np.array(np.nan)
    if t.squeeze().shape != np.empty(shape).squeeze().shape or not np.isfinite(t).all():
        wanted = f"of shape {shape}" if lanes.outcomes is None else f"for the outcomes {lanes.outcomes.tolist()}"
        shown = t.tolist() if isinstance(given, Solution) else given
        raise InputError("contract", shown, f"give one contract: finite numbers {wanted}.")
    return torch.tensor(t).reshape(shape)


def _held_at(t: Tensor, lane: Problem) -> Problem:
    box = Box(t.numpy(), t.numpy(), scale=lane.contract_box.scale)
    return dataclasses.replace(lane, contract=box, constraints={}, reservation_utility=None)


def _options(model: Model, t: Tensor, responses: Sequence[Solution]) -> _Options:
    """Under a rule of integration that is fine enough to give the utilities that the judge found."""
    actions = [_peaks(model, lane, t, response) for lane, response in enumerate(responses)]
    counts = torch.tensor([len(x) for x in actions])
    lanes, a = model.batch.lanes.repeat_interleave(counts), t.new_tensor([x for own in actions for x in own])
    contracts, best = t.flatten().expand(len(a), -1), counts.cumsum(0) - counts
    judged = t.new_tensor([[x.u1, x.u2] if x.converged else [np.nan] * 2 for x in responses])
    errors = t.new_tensor([x.certificate.integration_error for x in responses]).nan_to_num()
    while True:
        values, slopes = Oracle(model).first_order(lanes, a, contracts)
        moves = (slopes * torch.cat([a, contracts], 1)[:, None]).abs().nan_to_num(0.0, 0.0).sum(2)
        slack = KNOWN_TO * moves + ROUNDING * values.abs().nan_to_num(0.0, 0.0) + errors[lanes, None]
        is_coarse = ((values[best, :FIRST_CONSTRAINT] - judged).abs() > slack[best, :FIRST_CONSTRAINT]).any()
        if not is_coarse or (finer := model.rule.refined()) is None:
            return _Options(lanes, a, values, slack)
        model = model.with_rule(finer)


def _peaks(model: Model, lane: int, t: Tensor, response: Solution) -> list[list[float]]:
    """The judged action, and then any other peak: the judge's ties are exact, and a contract's digits are not."""
    found, best = response.certificate, response.a.flatten().tolist() or [0.0]
    if found.deviation_action is None:
        return [best]
    others = [found.deviation_action, *found.tied_actions]
    if fits(model) and not model.limits:
        peaks = find_peaks(Oracle(model), model.batch.lanes[[lane]], t.view(1, -1), *_PEAK_SEARCH)
        others += peaks.a[peaks.value > -torch.inf].tolist()
    return [best, *others]


def _are_met(model: Model, options: _Options) -> Tensor:
    """[options, constraints], with participation last."""
    values, slack = options.values[:, FIRST_CONSTRAINT:], options.slack[:, FIRST_CONSTRAINT:]
    return (values >= -slack) & ((values <= slack) | ~torch.tensor(model.equalities, dtype=torch.bool))


def _taken(options: _Options, scenarios: Tensor, holds: Tensor) -> Tensor:
    """[scenarios] of the options that he likes best, one under which the constraints hold, with the highest u1."""
    u1, u2 = options.values[:, :FIRST_CONSTRAINT].nan_to_num(-torch.inf, torch.inf, -torch.inf).T
    slack = options.slack[:, AGENT]
    surely = u2.new_empty(int(scenarios.max()) + 1).scatter_reduce(0, scenarios, u2 - slack, "amax", include_self=False)
    order = np.lexsort([x.numpy() for x in (u1, holds, u2 + slack >= surely[scenarios], scenarios)])
    return torch.from_numpy(order)[scenarios.bincount().cumsum(0) - 1]


def _statuses(responses: Sequence[Solution], choices: int) -> tuple[Status, ...]:
    """A choice that could not be measured may be his best, so one failure is the whole scenario's."""
    groups = (responses[start : start + choices] for start in range(0, len(responses), choices))
    return tuple(min(group, key=lambda x: x.converged).status for group in groups)
