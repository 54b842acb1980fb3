"""From a large model to candidates, one lane at a time."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.core.monitor import Monitor
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.forms.claims import Assignment, Candidate, End, Kernel, WarmStart
from contract_lab.forms.large.agent import Agent
from contract_lab.forms.large.claim import LargeProposal
from contract_lab.forms.large.lane import FEW_ACTIONS, MANY_ENTRIES, Lane, Programs, threads_for
from contract_lab.forms.large.players import has_players
from contract_lab.forms.large.program import Iterate, Stage
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model
from contract_lab.noise.quadrature import Quadrature
from contract_lab.solvers.matrix_free.hunts import value_after_release, value_at_indifference
from contract_lab.solvers.matrix_free.methods import method_for
from contract_lab.solvers.matrix_free.roots import find_roots
from contract_lab.solvers.matrix_free.runs import ROUGH, Run
from contract_lab.solvers.matrix_free.search import Search

DENSE_ENTRIES = 12  # of a rich contract, up to which the dense route's scan is worth its cost
DENSE_CORNERS = 3  # bounded actions, up to which that scan meets each of their 2^n plateaus
_INDIFFERENT = (
    "With no pay the agent does not care about some actions, and the principal does better if it then sets them as "
    "asked. Give every action a cost."
)
_DEVIATIONS_BIND = (
    "A better contract may lie where distant deviations bind that a problem this large cannot follow. "
    "Make the agent's utility concave, or solve separate tasks as a sweep of small problems."
)


def is_better(model: Model) -> bool:
    """Whether this route should go first on a model that the dense one could also take."""
    batch = model.batch
    if model.problem.contract_box.holds_weights:
        return True
    if model.rule.score:  # the values then guide no line search
        return False
    if batch.n <= FEW_ACTIONS and batch.m > max(DENSE_ENTRIES, MANY_ENTRIES * batch.n):
        lane = Lane(model, Newton(), 0, Programs(compile=False))
        return not _follows_kinks(model) or lane.by_density() is not lane
    return batch.n > FEW_ACTIONS or (_has_corners(model) and min(batch.n, batch.m) > DENSE_CORNERS)


def _follows_kinks(model: Model) -> bool:
    """Panels that end at a wage's kinks compile well as vectors only if no derivative goes through them."""
    products = model.rule.products if isinstance(model.rule, Quadrature) else ()
    return any(axis.breaks for product in products for _, axis in product.axes)


def may_help(model: Model) -> bool:
    """Whether this route is worth a try where the dense one fails."""
    return is_better(model) or max(model.batch.n, model.batch.m - 1) > DENSE_CORNERS


def _has_corners(model: Model) -> bool:
    box = model.problem.action_box
    return bool(np.isfinite(box.lower).any() or np.isfinite(box.upper).any())


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[LargeProposal]:
    model, programs = assignment.model, _programs(assignment)
    model.announce(monitor)
    for index in range(len(model.batch)):
        with threads_for(model):
            proposal = _solve_lane(assignment, Lane(model, assignment.settings, index, programs).by_density())
        yield proposal
        monitor.progress((index + 1) / len(model.batch))


def adopt(assignment: Assignment, a: Tensor, t: Tensor, candidates: list[Candidate]) -> Iterator[LargeProposal]:
    """Points that another solver reached, with what a search of this one's makes of them."""
    programs = _programs(assignment)
    exact = dataclasses.replace(assignment.settings, tolerance=Newton().tolerance)
    for index, candidate in enumerate(candidates):
        stage = Stage.of(Lane(assignment.model, exact, index, programs))
        start, search = stage.start(t[index], a[index]), Search(stage, method_for(stage))
        # Compare peaks with peaks: the point's own distance from its peak is judged by its stationarity.
        own = search.method.solve(stage, start, exact.tolerance, None)
        if own.value > -math.inf:
            candidate = dataclasses.replace(candidate, best_other=candidate.u1 + (search.best().value - own.value))
        yield _proposal(assignment, search, start, candidate)


def responses(model: Model, lanes: Tensor, a: Tensor, t: Tensor) -> Tensor:
    """[points, n] the agent's peak uphill of each action."""
    settings, programs = Newton(), Programs(compile=False)
    agents = {index: Agent(Lane(model, settings, index, programs)) for index in set(lanes.tolist())}
    points = zip(lanes.tolist(), a, t, strict=True)
    return torch.stack([agents[index].respond(a, t, settings.tolerance / 100).at.x for index, a, t in points])


def _programs(assignment: Assignment) -> Programs:
    model, warm = assignment.model, assignment.warm or WarmStart()
    compile = assignment.settings.compile and not model.branches and not model.problem.action_box.projection
    warm.programs = warm.programs or Programs(compile)
    return warm.programs


def _solve_lane(assignment: Assignment, stated: Lane) -> LargeProposal:
    stage = Stage.of(stated.with_roots(find_roots(stated)))
    search = Search(stage, method_for(stage))
    best = search.best()
    gain, advice = _gain_elsewhere(search, best, stated)
    found = _optimum(stage, best)
    candidate = Candidate(
        t=found.t,
        a=found.a,
        u1=found.u1,
        u2=float(stated.outputs(found.a.flatten(), found.t.flatten()).values[AGENT]),
        end=best.end,
        history=_history(stage, best),
        steps=best.steps,
        local_optima=(found, *(_optimum(stage, run) for run in _other_optima(best, search.runs))),
        advice=advice,
        best_other=found.u1 + gain,
    )
    kernel = Kernel(stated.model, functools.partial(_first_order, stated)) if stated.programs.generated else None
    return dataclasses.replace(_proposal(assignment, search, best.iterate, candidate), kernel=kernel)


def _gain_elsewhere(search: Search, best: Run, stated: Lane) -> tuple[float, str | None]:
    """The most that another contract may add to u1, or -inf if none was tried, and the remedy for that."""
    stage, lane = search.stage, search.stage.lane
    if search.promise > best.value > -math.inf:
        return search.promise - best.value, _DEVIATIONS_BIND
    if best.value == -math.inf or best.end == End.RUNAWAY or out_of_time():
        return -math.inf, None
    gain = value_after_release(search, best) - best.value
    if not lane.settings.global_search:
        return gain, None
    if stage.agent_chooses and lane.target is None:
        # Zero pay lies beyond a root's floor, and is too special a point to compile anything for.
        eager = stated.with_programs(Programs(compile=False))
        unrooted = Stage.of(eager.with_roots(lane.roots._replace(contract=None)))
        at_zero = value_at_indifference(unrooted, best.iterate.a, lane.stated(best.iterate.x)) - best.value
        if at_zero > max(gain, best.slack):
            return at_zero, _INDIFFERENT
    return max(gain, 0.0), None


def _proposal(assignment: Assignment, search: Search, iterate: Iterate, claim: Candidate) -> LargeProposal:
    lane = search.stage.lane
    return LargeProposal(
        assignment=assignment,
        lanes=lane.model.batch.lanes[lane.index, None],
        a=lane.stated_action(iterate.a)[None],
        t=lane.stated(iterate.x[-lane.m :])[None],
        candidates=[claim],
        roots=lane.roots,
        multipliers=iterate.multipliers,
        deviations=iterate.deviations,
        pins=iterate.pins,
        adjoint=iterate.adjoint,
        searched=_searched(search),
    )


def _searched(search: Search) -> str:
    stage = search.stage
    release = "; actions on a bound were offered the contract that releases them" if stage.has_corners else ""
    if not stage.lane.settings.global_search:
        return f"one start only: distant actions and contracts were not looked at{release}"
    agents = "a scan of each agent's" if has_players(stage.lane.model) else "climbs of the agent from across its"
    return f"{search.starts} local solve(s), and {agents} domain{release}"


def _optimum(stage: Stage, run: Run) -> LocalOptimum:
    """The run's end as it is reported."""
    lane, model, a = stage.lane, stage.lane.model, stage.lane.stated_action(run.iterate.a)
    t = model.settle(model.batch.lanes[lane.index, None], a[None], lane.stated(run.iterate.x[-lane.m :])[None])[0]
    u1 = float(lane.outputs(run.iterate.a, lane.from_stated(t)).values[PRINCIPAL])
    return LocalOptimum(t.reshape(model.problem.contract_box.shape), a.reshape(model.problem.action_box.shape), u1)


def _other_optima(best: Run, runs: list[Run]) -> list[Run]:
    """The runs that ended at distinct lower peaks, best first. They were solved only roughly."""
    kept = [best]
    for run in sorted(runs, key=lambda run: -run.value):
        if run.end == best.end and -math.inf < run.value < kept[-1].value - run.slack / ROUGH:
            kept.append(run)
    return kept[1:]


def _history(stage: Stage, run: Run) -> History:
    """The first iterates, as far as they were kept, and the last."""
    path = [*run.trail[: max(run.steps - 1, 0)], (run.iterate.a, run.iterate.x[-stage.lane.m :])]
    steps = torch.tensor([*range(1, len(path)), run.steps], device=run.iterate.a.device)
    actions, contracts = zip(*((stage.lane.stated_action(a), stage.lane.stated(x)) for a, x in path), strict=True)
    return History(steps, torch.stack(actions), torch.stack(contracts))


def _first_order(lane: Lane, lanes: Tensor, actions: Tensor, contracts: Tensor) -> tuple[Tensor, Tensor]:
    """u1 and u2 [points, 2], and their gradients [points, 2, n + m], from the lane's fused functions."""
    values, gradients, units = [], [], (lane.weights(1.0), lane.weights(0.0, 1.0))
    for a, t in zip(actions, contracts, strict=True):
        outputs = lane.outputs(a, t)
        utilities = outputs.values[: len(units)].clone()
        parts = [pulled(unit) for unit in units for pulled in (outputs.in_action, outputs.in_contract)]
        if not has_players(lane.model):  # one agent's conditions are u2's own gradient
            response = Agent(lane).at(a, t)
            utilities[AGENT], parts[2] = response.value, response.gradient
        values.append(utilities)
        gradients.append(torch.cat(parts).view(2, -1))
    return torch.stack(values), torch.stack(gradients)
