"""Sequential quadratic programming from many starts at once, each run with its own stopping state."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.model.batch import Bounds
from contract_lab.solvers.dense.agent import SAME_PEAK, ascend, distance, find_peaks
from contract_lab.solvers.dense.expansion import NEAR_RIVAL, Expansion, Point, Task, expand, joint_bounds
from contract_lab.solvers.dense.step import Step, plan_step, u1_rounding, violation
from contract_lab.solvers.proposal import End
from contract_lab.solvers.tensors import FAR, choose, largest, measured_gain, put, take, times, where_true

TRAIL = 64  # iterates kept for each run; a longer run keeps its first ones and its last
WALLS = 2
STEPS_PER_LOOK = 5  # between scans for peaks that have appeared since
FIRST_RADIUS, LAST_RADIUS = 0.5, 1e-11


class Runs(NamedTuple):
    point: Point
    multipliers: Tensor  # [runs, D + p]
    steps: Tensor  # [runs]
    trail: Tensor  # [runs, TRAIL, D]
    end: Tensor  # [runs] an `End`
    u1: Tensor  # [runs]
    violation: Tensor  # [runs] relative distance from feasibility
    stakes: Tensor  # [runs] how much u1 changes over a step of one size


class _Search(NamedTuple):
    run: Tensor  # position in `Runs`
    at: Expansion
    multipliers: Tensor
    radius: Tensor
    shift: Tensor  # [runs, p] second-order correction of the rows; zero unless the last step is being retried
    strayed: Tensor  # how far the trial point being corrected was from the binding rows; inf for a new step
    promised: Tensor  # the gain in u1 that the step being retried was predicted to make
    flips: Tensor  # changes of piece since the last real step

    @property
    def retrying(self) -> Tensor:
        return self.strayed < torch.inf


def start_runs(task: Task, lanes: Tensor, z: Tensor, rivals: Tensor) -> Runs:
    n = task.oracle.batch.n
    walls = z.new_full((len(z), WALLS if rivals.shape[1] else 0, z.shape[1] + 1), torch.nan)
    point = Point(lanes, z, torch.zeros_like(z[:, :n]), rivals, rivals.isfinite().all(2), walls)
    limits = z.shape[1] + n + 1 + rivals.shape[1] + len(task.oracle.model.equalities) + walls.shape[1]
    counts = [torch.zeros_like(lanes) for _ in range(2)]
    numbers = [torch.zeros_like(z[:, 0]) for _ in range(3)]
    return Runs(point, z.new_zeros(len(z), limits), counts[0], z[:, None].repeat(1, TRAIL, 1), counts[1], *numbers)


def improve(task: Task, runs: Runs) -> Runs:
    """Take every run to a stationary point of the principal's problem under its known rivals. Updates in place."""
    at = expand(task, runs.point)
    index = torch.arange(len(runs.steps), device=runs.steps.device)
    radius = torch.full_like(runs.u1, FIRST_RADIUS)
    zeros = torch.zeros_like(index)
    search = _Search(
        index, at, runs.multipliers.clone(), radius, torch.zeros_like(at.lower), radius * torch.inf, 0 * radius, zeros
    )
    for taken in itertools.count(1):
        bounds = joint_bounds(task, search.at.point)
        step = plan_step(search.at, bounds, search.multipliers, search.radius, search.shift)
        end = _terminate(task, search, step, bounds)
        flip = ((end == End.STATIONARY) | (end == End.STALLED))[:, None].expand_as(search.at.point.piece)
        if flip.any():
            flip = flip & _pieces_to_flip(task, search, step)
        done = ((end != End.BUDGET) & ~flip.any(1)) | (runs.steps[search.run] >= task.settings.outer_steps)
        if done.any():
            _record(runs, take(search, done), take(step, done), end[done])
            going = where_true(~done)
            if not len(going):
                break
            search, step, bounds, flip = take(search, going), take(step, going), bounds[going], flip[going]
        search = _advance(task, search, step, bounds, flip)
        runs.steps[search.run] += 1
        runs.trail[search.run, runs.steps[search.run].clamp_max(TRAIL - 1)] = search.at.point.z
        if taken % STEPS_PER_LOOK == 0 and task.incentives and search.at.point.rivals.shape[1]:
            _look_for_rivals(task, search)
    return runs


def _look_for_rivals(task: Task, search: _Search) -> None:
    """Take on the best peak that is not yet tracked, so that no run crawls on to where its own peak vanishes."""
    point, n = search.at.point, task.oracle.batch.n
    action, places = task.oracle.batch.action[point.lanes], point.rivals.shape[1]
    peaks = find_peaks(
        task.oracle, point.lanes, point.z[:, n:], task.scan_points(False), places, task.settings.inner_steps
    )
    known = torch.cat([point.z[:, None, :n], point.rivals.masked_fill(~point.tracked[..., None], torch.nan)], 1)
    new = peaks.value.isfinite() & ~peaks.runaway[:, None]
    for other in known.unbind(1):
        new &= ~(distance(action, other, peaks.a) <= NEAR_RIVAL)
    run = where_true(new.any(1) & ~point.tracked.all(1))
    if len(run):
        point, row = take(point, run), torch.arange(len(run), device=run.device)
        place = (2 * point.tracked + point.rivals[..., 0].isfinite()).argmin(1)
        point.rivals[row, place], point.tracked[row, place] = peaks.a[run, new[run].to(torch.int8).argmax(1)], True
        put(search.at, run, expand(task, point))
        search.shift[run], search.strayed[run], search.radius[run] = (
            0.0,
            torch.inf,
            search.radius[run].clamp(0.05, 0.25),
        )


def _is_finite(at: Expansion) -> Tensor:
    total = at.u1.value + at.u2.value + at.rows.value.sum(1) + at.u1.gradient.sum(1) + at.rows.gradient.sum((1, 2))
    return total.isfinite()


def _terminate(task: Task, search: _Search, step: Step, bounds: Bounds) -> Tensor:
    length = largest(step.move)
    short = (length <= task.settings.tolerance * 1e-3) & (length < search.radius) & ~search.retrying
    end = torch.where(short & ~step.blocked, End.STATIONARY, End.BUDGET)
    stuck = (
        step.blocked & (step.leftover >= (1 - 1e-9) * violation(search.at, step.row_scale).sum(1)) & ~search.retrying
    )
    end = torch.where((search.radius < LAST_RADIUS) | stuck, End.STALLED, end)
    end = torch.where(largest((search.at.point.z - bounds.centre) / bounds.scale) > FAR, End.RUNAWAY, end)
    return torch.where(_is_finite(search.at), end, End.NON_FINITE)


def _record(runs: Runs, search: _Search, step: Step, end: Tensor) -> None:
    run = search.run
    put(runs.point, run, search.at.point)
    runs.multipliers[run], runs.end[run], runs.stakes[run] = step.multipliers, end, step.stakes
    runs.u1[run], runs.violation[run] = search.at.u1.value, violation(search.at, step.row_scale).amax(1)


def _pieces_to_flip(task: Task, search: _Search, step: Step) -> Tensor:
    """[runs, n] actions at a kink, on a bound with no pressure from the agent, whose other side may do better."""
    point, n = search.at.point, task.oracle.batch.n
    action, a = task.oracle.batch.action[point.lanes], point.z[:, :n]
    count = point.z.shape[1]
    pushes_out = (point.piece == 0) & ((a <= action.lower) | (a >= action.upper)) & (step.multipliers[:, :n] != 0)
    pulls_in = (point.piece != 0) & (step.multipliers[:, count : count + n] != 0)
    pulls_in &= search.at.u2.hessian.diagonal(dim1=1, dim2=2)[:, :n] <= search.at.rounding[:, n, None]
    return (pushes_out | pulls_in) & (search.flips < 2)[:, None] & (action.lower < action.upper) & task.agent_responds


def _advance(task: Task, search: _Search, step: Step, bounds: Bounds, flip: Tensor) -> _Search:
    at = search.at
    flipping = flip.any(1)
    trial = expand(task, _trial_point(task, at, step.move * ~flipping[:, None], bounds, flip))
    before, after = (violation(x, step.row_scale).sum(1) for x in (at, trial))
    moved = trial.point.z - at.point.z
    rounding = u1_rounding(at)
    by_gradients = ((at.u1.gradient + trial.u1.gradient) * moved).sum(1) / 2
    gain = (
        measured_gain(task.oracle.model.rule.score, trial.u1.value - at.u1.value, by_gradients, rounding) / step.worth
    )

    # An exact penalty judges the step; a blocked step is judged on feasibility alone.
    penalty = torch.where(step.blocked, 1.0, 2 * largest(step.multipliers[:, moved.shape[1] :]) + 1e-3)
    promised = torch.where(search.retrying, search.promised, step.gain)
    expected = promised * ~step.blocked + penalty * (before - step.leftover)
    actual = gain * ~step.blocked + penalty * (before - after)
    length = largest(step.move)
    unseen = 4 * rounding / step.worth + penalty * (2e-12 + 2 * _row_rounding(at, step))
    faint = expected <= unseen
    ratio = torch.where(faint, (actual >= -unseen).to(actual), actual / expected)
    near_feasible = after <= torch.maximum(before, 0.3 * length) + 1e-10
    accept = ((ratio > 0.05) & near_feasible & ~(search.retrying & step.blocked) & _is_finite(trial)) | flipping

    # A step spoilt by the rows' curvature is bent to follow them, for as long as that keeps helping.
    binding = step.multipliers[:, moved.shape[1] :] != 0
    inside = ((trial.rows.value.abs() - trial.rounding).clamp_min(0) / step.row_scale * binding).sum(1)
    strayed = torch.maximum(after, inside)
    spoilt = ~accept | ((ratio < 0.6) & (penalty * (strayed - step.leftover) > 0.3 * expected))
    helps = (strayed < search.strayed / 3) & (strayed > step.leftover + 1e-12)
    retry = spoilt & helps & ~step.blocked & ~flipping & _is_finite(trial)
    accept &= ~retry
    bend = trial.rows.value - at.rows.value - times(at.rows.gradient, moved)
    at_edge = length >= 0.99 * search.radius
    grown = torch.where(ratio > 0.6, (3 * length).clamp_max(8), length / 2)
    radius = torch.where(ratio > 0.2, torch.maximum(search.radius, grown), grown)
    # Below what float64 can show, only a Newton step that keeps shrinking is progress.
    radius = torch.where(
        faint & (expected <= 4 * rounding / step.worth), length * torch.where(at_edge, 0.1, 0.75), radius
    )
    radius = torch.where(accept, radius, torch.where(retry, search.radius, length / 4))
    return _Search(
        search.run,
        trial if accept.all() else choose(accept, trial, at),
        step.multipliers,
        torch.where(flipping, FIRST_RADIUS, radius),
        torch.where(retry[:, None], bend, 0.0),
        torch.where(retry, strayed, torch.inf),
        promised,
        torch.where(flipping, search.flips + 1, search.flips * ~(accept & ~faint & (length > 1e-6))),
    )


def _row_rounding(at: Expansion, step: Step) -> Tensor:
    """[runs] the error to expect in the binding rows' violation."""
    return (at.rounding / step.row_scale * (step.multipliers[:, step.move.shape[1] :] != 0)).sum(1)


def _trial_point(task: Task, at: Expansion, move: Tensor, bounds: Bounds, flip: Tensor) -> Point:
    """The step, after which the agent and every rival climb back to their peaks."""
    point, batch = at.point, task.oracle.batch
    z = bounds.clamp(point.z + move * at.size)
    z = torch.where(z - bounds.lower < 1e-14 * at.size, bounds.lower, z)
    z = torch.where(bounds.upper - z < 1e-14 * at.size, bounds.upper, z)
    action, t = batch.action[point.lanes], z[:, batch.n :]
    actions = torch.cat([z[:, None, : batch.n], point.rivals], 1)
    climbing = torch.cat([(at.concave & ~flip.any(1) & task.agent_responds)[:, None], point.tracked], 1)
    run, place = climbing.nonzero().unbind(1)
    if len(run):
        actions[run, place] = ascend(
            task.oracle, point.lanes[run], actions[run, place], t[run], task.settings.inner_steps
        )[0]
    a = actions[:, 0]
    # A rival whose peak has gone stays behind as a fixed deviation, which is still a valid constraint.
    tracked = point.tracked & (distance(action, a, actions[:, 1:]) > 10 * SAME_PEAK)
    tracked &= largest(actions[:, 1:] / action.scale[:, None]) < FAR
    rivals = torch.where(tracked[..., None], actions[:, 1:], point.rivals)
    side = (a >= action.upper).to(a) - (a <= action.lower).to(a)
    piece = torch.where(flip, side - point.piece, point.piece)
    return Point(point.lanes, torch.cat([a, t], 1), piece, rivals, tracked, point.walls)
