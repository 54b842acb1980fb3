"""Sequential quadratic programming from many starts at once: plan a step, stop or try it, and look for new peaks."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.claims import End
from contract_lab.forms.dense.agent import ascend, find_peaks
from contract_lab.forms.dense.expansion import NEAR_DEVIATION, Expansion, Point, expand, is_finite, joint_bounds
from contract_lab.forms.dense.sides import at_a_kink, off_the_crest
from contract_lab.numerics.batched import choose, gain_slack, largest, put, take, where_true
from contract_lab.numerics.boxes import Bounds, bound_side, distance
from contract_lab.numerics.peak_scan import TWIN_PEAKS
from contract_lab.numerics.tolerances import FAR, NEGLIGIBLE
from contract_lab.solvers.dense.runs import COMPETING_VIOLATION, TRAIL, Runs, highest_in_lane
from contract_lab.solvers.dense.step import PRESSING, Step, plan_step, violation
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.dense.trust_region import LAST_RADIUS, Region, decide

STEPS_PER_LOOK = 5  # between scans for peaks that have appeared since
RADIUS_WITH_NEW_DEVIATION = (0.05, 0.25)  # room to meet its row, but not so much as to jump past it
SNAP = 1e-14  # relative distance from a bound that only a step's rounding leaves
REAL_STEP = 1e-6  # a run that has moved this far is at a new kink, whose two sides are untried
IDLE_STEPS = 40  # without a move; more than the radius needs to shrink to nothing
PACE_WINDOW = 10  # steps over which a run's pace is measured
WINDOWS_TO_CATCH_UP = 3  # at that pace; Newton's method is far quicker once it is near any optimum
LOST_AFTER, LOST = 40, 1e-2  # steps, and the violation at which a run is then no nearer to an answer
STUCK_STEPS = 6  # a run that only passes over a kink is off it sooner
LEAST_RELIEF = 1e-9  # share of the violation that a blocked step must remove for the run to go on


class _Climb(NamedTuple):
    """The runs that are still going."""

    run: Tensor  # position in `Runs`
    at: Expansion
    multipliers: Tensor
    region: Region
    flips: Tensor  # changes of piece since the last real step
    idle: Tensor  # steps since the last move
    met_crest: Tensor
    stuck_steps: Tensor
    window_u1: Tensor  # at the start of this window


def improve(task: Task, runs: Runs) -> Runs:
    """Take every run to a stationary point of the principal's problem under its known deviations. Updates in place."""
    at = expand(task.oracle, runs.point)
    index = torch.arange(len(runs.steps), device=runs.steps.device)
    history = 0 * index, 0 * index, at.on_crest.clone(), 0 * index, at.u1.value - torch.inf
    climb = _Climb(index, at, runs.multipliers.clone(), Region.around(at), *history)
    for taken in itertools.count(1):
        bounds = joint_bounds(task.oracle, climb.at.point)
        step = plan_step(climb.at, bounds, climb.multipliers, climb.region.radius, climb.region.shift)
        end = _terminate(task, climb, step, bounds)
        if climb.at.on_crest.any():
            _leave_crests(task, climb, step, bounds, end)
        if taken % PACE_WINDOW == 0:
            end = torch.where((end == End.BUDGET) & _overtaken(runs, climb, step, taken), End.OVERTAKEN, end)
            climb = climb._replace(window_u1=climb.at.u1.value.clone())
        flip = _pieces_to_flip(task, climb, step, end)
        done = ((end != End.BUDGET) & ~flip.any(1)) | (runs.steps[climb.run] >= task.settings.outer_steps)
        if not done.all() and out_of_time():
            done = torch.ones_like(done)
        if done.any():
            _record(runs, take(climb, done), take(step, done), end[done])
            going = where_true(~done)
            if not len(going):
                break
            climb, step, bounds, flip = take(climb, going), take(step, going), bounds[going], flip[going]
        climb = _advance(task, climb, step, bounds, flip)
        runs.steps[climb.run] += 1
        runs.trail[climb.run, runs.steps[climb.run].clamp_max(TRAIL - 1)] = climb.at.point.z
        if taken % STEPS_PER_LOOK == 0 and climb.at.point.deviations.shape[1]:
            _look_for_deviations(task, climb)
    return runs


def _terminate(task: Task, climb: _Climb, step: Step, bounds: Bounds) -> Tensor:
    """[runs] why each run would stop here; BUDGET for one that can go on."""
    length, region = largest(step.move), climb.region
    short = (length <= task.settings.tolerance * NEGLIGIBLE) & (length < region.radius) & ~region.retrying
    end = torch.where(short & ~step.blocked, End.STATIONARY, End.BUDGET)
    no_relief = step.leftover >= (1 - LEAST_RELIEF) * violation(climb.at, step.row_scale).sum(1)
    hemmed_in = (region.radius < LAST_RADIUS) | (climb.idle >= IDLE_STEPS)
    end = torch.where(hemmed_in | (step.blocked & no_relief & ~region.retrying), End.STALLED, end)
    end = torch.where((climb.stuck_steps >= STUCK_STEPS) & (end != End.STATIONARY), End.STUCK_ON_KINK, end)
    end = torch.where(largest((climb.at.point.z - bounds.centre) / bounds.scale) > FAR, End.RUNAWAY, end)
    return torch.where(is_finite(climb.at), end, End.NON_FINITE)


def _overtaken(runs: Runs, climb: _Climb, step: Step, taken: int) -> Tensor:
    """[runs] those that crawl behind a finished run of their lane, whose u1 is noted. They hold up the batch."""
    finished = ((runs.end == End.STATIONARY) & (runs.violation <= COMPETING_VIOLATION)).index_fill(0, climb.run, False)
    runs.passed_by[climb.run] = leader = highest_in_lane(runs, finished)[climb.run]
    u1 = climb.at.u1.value
    slow = u1 + WINDOWS_TO_CATCH_UP * (u1 - climb.window_u1).abs() < leader + gain_slack(u1, step.u1_scale)
    lost = (violation(climb.at, step.row_scale).amax(1) > LOST) | step.blocked
    return leader.isfinite() & (slow | (lost & (taken >= LOST_AFTER)))


def _leave_crests(task: Task, climb: _Climb, step: Step, bounds: Bounds, end: Tensor) -> None:
    """A run that stops where the agent is about to leave its crest goes on down that side, if that gains. In place."""
    run = where_true(climb.at.on_crest & (end == End.STATIONARY) & (step.of_rows[:, 1].abs() > PRESSING))
    if len(run) and task.agent_responds:
        at = off_the_crest(take(climb.at, run))
        region = Region.around(at)
        beyond = plan_step(at, bounds[run], step.multipliers[run], region.radius)
        gains = ~beyond.blocked & (beyond.gain > REAL_STEP**2) & (beyond.of_rows[:, 0].abs() <= PRESSING)
        for whole, part in ((climb.at, at), (climb.region, region), (step, beyond)):
            put(whole, run[gains], take(part, gains))
        end[run[gains]] = End.BUDGET


def _record(runs: Runs, climb: _Climb, step: Step, end: Tensor) -> None:
    run = climb.run
    put(runs.point, run, climb.at.point)
    runs.multipliers[run], runs.end[run], runs.u1_scale[run] = step.multipliers, end, step.u1_scale
    runs.u1[run], runs.violation[run] = climb.at.u1.value, violation(climb.at, step.row_scale).amax(1)


def _pieces_to_flip(task: Task, climb: _Climb, step: Step, end: Tensor) -> Tensor:
    stopped = ((end == End.STATIONARY) | (end == End.STALLED)) & (climb.flips < 2)
    if not stopped.any():
        return stopped[:, None].expand_as(climb.at.point.piece)
    return at_a_kink(task.oracle, climb.at, step.multipliers) & stopped[:, None]


def _advance(task: Task, climb: _Climb, step: Step, bounds: Bounds, flip: Tensor) -> _Climb:
    """Try the step, or the other piece where the run is to flip."""
    at, flipping = climb.at, flip.any(1)
    trial = expand(task.oracle, _trial_point(task, at, step.move * ~flipping[:, None], bounds, flip))
    accept, progress, region = decide(at, trial, step, climb.region, task.oracle.model.rule.score)
    flips = climb.flips * ~(progress & (largest(step.move) > REAL_STEP))
    # Shorter and shorter steps would creep up to a crest. Its own rows lead back to its edge at once.
    if trial.on_crest.any():
        flipping |= trial.on_crest & ~climb.met_crest & is_finite(trial)
    if flipping.any():
        accept, flips = accept | flipping, torch.where(flipping, climb.flips + 1, flips)
        region = choose(flipping, Region.around(at), region)
    idle = (climb.idle + 1) * ~(accept & (largest((trial.point.z - at.point.z) / at.size) > SNAP))
    reached = trial if accept.all() else choose(accept, trial, at)
    history = flips, idle, climb.met_crest | trial.on_crest, climb.stuck_steps + reached.stuck_on_kink, climb.window_u1
    return _Climb(climb.run, reached, step.multipliers, region, *history)


def _trial_point(task: Task, at: Expansion, move: Tensor, bounds: Bounds, flip: Tensor) -> Point:
    """The step, after which the agent and every deviation climb back to their peaks."""
    point, batch = at.point, task.oracle.batch
    least, here, most = map(at.chart.coordinates, (bounds.lower, point.z, bounds.upper))
    y = here + move * at.size
    z = torch.where(y - least < SNAP * at.size, bounds.lower, at.chart.point(y))
    z = torch.where(most - y < SNAP * at.size, bounds.upper, z)
    action, t = batch.action[point.lanes], z[:, batch.n :]
    actions = torch.cat([z[:, None, : batch.n], point.deviations], 1)
    responds = at.concave & ~flip.any(1) & (task.agent_responds and task.agent_climbs)
    climbing = torch.cat([responds[:, None], point.tracked], 1)
    run, place = climbing.nonzero().unbind(1)
    if len(run):
        steps = task.settings.inner_steps
        actions[run, place] = ascend(task.oracle, point.lanes[run], actions[run, place], t[run], steps)[0]
    a = actions[:, 0]
    # A deviation whose peak has gone stays behind as a fixed action, which is still a valid constraint.
    tracked = point.tracked & (distance(action, a, actions[:, 1:]) > 10 * TWIN_PEAKS)
    tracked &= largest(actions[:, 1:] / action.scale[:, None]) < FAR
    deviations = torch.where(tracked[..., None], actions[:, 1:], point.deviations)
    piece = torch.where(flip, bound_side(action, a) - point.piece, point.piece)
    return Point(point.lanes, torch.cat([a, t], 1), piece, deviations, tracked, point.walls)


def _look_for_deviations(task: Task, climb: _Climb) -> None:
    """Take on the best peak that is not yet tracked, so that no run crawls on to where its own peak vanishes."""
    point, n = climb.at.point, task.oracle.batch.n
    action, places, steps = task.oracle.batch.action[point.lanes], point.deviations.shape[1], task.settings.inner_steps
    peaks = find_peaks(task.oracle, point.lanes, point.z[:, n:], task.scan_points(False), places, steps)
    known = torch.cat([point.z[:, None, :n], point.deviations.masked_fill(~point.tracked[..., None], torch.nan)], 1)
    new = peaks.value.isfinite() & ~peaks.runaway[:, None]
    for other in known.unbind(1):
        new &= ~(distance(action, other, peaks.a) <= NEAR_DEVIATION)
    run = where_true(new.any(1) & ~point.tracked.all(1))
    if not len(run):
        return
    point, row = take(point, run), torch.arange(len(run), device=run.device)
    place = (2 * point.tracked + point.deviations[..., 0].isfinite()).argmin(1)
    point.deviations[row, place], point.tracked[row, place] = peaks.a[run, new[run].to(torch.int8).argmax(1)], True
    at = expand(task.oracle, point)
    put(climb.at, run, at)
    radius = climb.region.radius[run].clamp(*RADIUS_WITH_NEW_DEVIATION)
    put(climb.region, run, Region.around(at)._replace(radius=radius))
