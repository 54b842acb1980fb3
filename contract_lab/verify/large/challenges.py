"""Try to beat a contract in the ways that a zero gradient hides."""

from __future__ import annotations

import copy
import dataclasses
import math

import torch
from torch import Tensor

from contract_lab.forms.claims import End
from contract_lab.model.expectations import FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.matrix_free.agent import Deviation
from contract_lab.solvers.matrix_free.deviations import find_deviation
from contract_lab.solvers.matrix_free.lane import Lane
from contract_lab.solvers.matrix_free.local import LocalSolve
from contract_lab.solvers.matrix_free.principal import PrincipalAt, Stage
from contract_lab.solvers.matrix_free.route import stage_of
from contract_lab.solvers.matrix_free.runs import Run
from contract_lab.solvers.matrix_free.search import Search


def gain_from_release(at: PrincipalAt, slack: float) -> float:
    """What u1 gains when actions that rest on a bound are paid enough to leave it; NaN if none does."""
    stage, search = at.stage, Search(at.stage)
    if not (stage.has_corners and stage.lane.action.sides(at.a).any()):
        return math.nan
    iterate = dataclasses.replace(at.iterate, multipliers=at.multipliers, penalties=0 * at.multipliers)
    claimed = Run(iterate, at.value, slack, 0.0, End.STATIONARY, 0, ())
    rough = search.release(claimed, search.rough)
    if not rough.value > at.value + slack:
        return max(search.witnessed - at.value, 0.0)
    return max(LocalSolve(stage, rough.iterate, search.exact).run().value - at.value, search.witnessed - at.value, 0.0)


def value_at_tie(at: PrincipalAt, deviation: Deviation) -> float:
    """u1 at another peak that the agent likes as much, since a tie goes the principal's way."""
    lane = at.stage.lane
    if lane.target is not None or deviation.agent is not None or not abs(deviation.gain) <= deviation.slack:
        return -math.inf
    return value_if_allowed(at, deviation.a, deviation.slack)


def value_if_allowed(at: PrincipalAt, a: Tensor, slack: float) -> float:
    """u1 at another action under the same contract, if that meets the constraints as well as the present one."""
    lane = at.stage.lane
    values = lane.outputs(a, at.contract).values
    rows, here = values[FIRST_CONSTRAINT:], at.rows[: len(lane.model.equalities)]
    missed = torch.where(at.equal[: len(rows)], rows.abs(), -rows)
    return float(values[PRINCIPAL]) if (missed <= here.abs() + slack).all() else -math.inf


def value_at_indifference(stage: Stage, a: Tensor, t: Tensor) -> float:
    """u1 at zero pay, if the agent then does not care about some actions and sets them as the principal wishes."""
    lane, agent = stage.lane, stage.agent
    nothing, elsewhere = lane.contract.project(torch.zeros_like(t)), lane.action.typical()
    careless = agent.at(elsewhere, nothing).gradient.abs() <= ROUNDING * agent.at(elsewhere, t).gradient.abs()
    if not careless.any() or (lane.action.projection is not None and not careless.all()):
        return -math.inf
    response = agent.respond(a, nothing, lane.settings.tolerance / 100).at
    dictating = stage_of(_holding(lane, response.x, careless, nothing), incentives=False)
    start = dictating.start(nothing, torch.where(careless, elsewhere, response.x))
    run = LocalSolve(dictating, start, lane.settings.tolerance).run()
    other = find_deviation(stage, run.iterate.a, nothing, [response.x], 1, 3)
    return run.value if other.gain <= other.slack else -math.inf


def _holding(lane: Lane, a: Tensor, movable: Tensor, t: Tensor) -> Lane:
    """The lane with the contract fixed at `t`, and all but the `movable` actions at `a`."""
    held, action = copy.copy(lane), lane.action.bounds
    lower, upper = (torch.where(movable, bound, a) for bound in (action.lower, action.upper))
    held.action = Space(dataclasses.replace(action, lower=lower, upper=upper), lane.action.projection)
    held.contract = Space(dataclasses.replace(lane.contract.bounds, lower=t, upper=t))
    return held
