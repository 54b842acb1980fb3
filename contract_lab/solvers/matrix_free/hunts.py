"""Try to beat the search's answer in the ways that a zero gradient hides. What these find can only condemn it."""

from __future__ import annotations

import copy
import dataclasses
import math

import torch
from torch import Tensor

from contract_lab.forms.large.lane import Lane
from contract_lab.forms.large.program import Stage
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.matrix_free.local import solve_by_response
from contract_lab.solvers.matrix_free.obedience import best_other_action
from contract_lab.solvers.matrix_free.runs import Run
from contract_lab.solvers.matrix_free.search import Search


def value_after_release(search: Search, best: Run) -> float:
    """The most that u1 reaches when actions on a bound are paid enough to leave it; -inf if none has been on one."""
    if not (search.stage.has_corners and search.stage.lane.action.sides(best.iterate.a).any()):
        return search.witnessed
    rough = search.release(best, search.rough)
    return max(search.solve_exactly(rough.iterate).value if rough.beats(best) else best.value, search.witnessed)


def value_at_indifference(stage: Stage, a: Tensor, t: Tensor) -> float:
    """u1 at zero pay, if the agent then does not care about some actions and sets them as the principal wishes."""
    lane, agent = stage.lane, stage.agent
    nothing, elsewhere = lane.contract.project(torch.zeros_like(t)), lane.action.typical
    careless = agent.at(elsewhere, nothing).gradient.abs() <= ROUNDING * agent.at(elsewhere, t).gradient.abs()
    if not (careless & lane.action.movable).any() or (lane.action.projection is not None and not careless.all()):
        return -math.inf
    response = agent.respond(a, nothing, lane.settings.tolerance / 100).at
    dictating = Stage.of(_holding(lane, response.x, careless, nothing), joint=True)
    start = dictating.start(nothing, torch.where(careless, elsewhere, response.x))
    run = solve_by_response(dictating, start, lane.settings.tolerance)
    other = best_other_action(stage, run.iterate.a, nothing, [response.x])
    return run.value if other.gain <= other.slack else -math.inf


def _holding(lane: Lane, a: Tensor, movable: Tensor, t: Tensor) -> Lane:
    """The lane with the contract fixed at `t`, and all but the `movable` actions at `a`."""
    held, action = copy.copy(lane), lane.action.bounds
    lower, upper = (torch.where(movable, bound, a) for bound in (action.lower, action.upper))
    held.action = Space(dataclasses.replace(action, lower=lower, upper=upper), lane.action.projection)
    held.contract = Space(dataclasses.replace(lane.contract.bounds, lower=t, upper=t))
    return held
