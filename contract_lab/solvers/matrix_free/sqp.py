"""Quasi-Newton SQP, for a contract such as a network: many entries that all interact, and a few rows."""

from __future__ import annotations

import dataclasses
import math
from collections import deque

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.claims import End
from contract_lab.forms.large.curvature import COARSE, FINE, Curvature
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.forms.large.scales import action_scale, measure, shortfall
from contract_lab.numerics.diagonal_qp import complementary
from contract_lab.numerics.lbfgs import Memory
from contract_lab.numerics.line_search import SUFFICIENT, Trial, backtrack
from contract_lab.numerics.spaces import unblocked
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.numerics.vectors import dot, peak
from contract_lab.solvers.matrix_free.runs import (
    MET,
    NEWTON_COST,
    ROUGH,
    ROW_MARGIN,
    STEP_MARGIN,
    Run,
    finished,
    trail_room,
)

LONGEST_SQP_STEP = 1.0  # in sizes, for any one entry
MERIT_TRIES, BOUND_PASSES, CORRECTIONS = 8, 4, 6
ROUND = 20  # steps between looks at the scales
RESCALED = 0.05  # in sizes: a move of the action that shifts the mass between entries enough to measure it again
CATCH_UP = 20.0  # half rounds in which a run must be able to reach the best one
CREEP = 100.0  # in tolerances: the gain in u1, over many steps, at which a contract that is not unique is done
CREEP_STEPS = 60  # over which u1 and the action must stand still; half as many in a rough run
CREEP_TOLERANCE = 1e-6  # the loosest that this is judged by, since u1 may rest on a plateau before it rises again


class Sqp:
    def __init__(self, stage: Stage, start: Iterate, tolerance: float) -> None:
        self.stage, self.space, self.tolerance = stage, stage.choice, tolerance
        self.accuracy = FINE * min(tolerance, ROUGH)
        self.at = PrincipalAt(stage, dataclasses.replace(start, penalties=0 * start.multipliers), self.accuracy)
        self.prices = 0 * start.multipliers  # of a row's violation, in the merit function
        self.crept = False
        self.trail: list[tuple[Tensor, Tensor]] = []
        self.recent: deque[tuple[float, Tensor]] = deque(maxlen=CREEP_STEPS // (2 if tolerance >= ROUGH else 1))

    def run(self, known: Run | None = None, steps: int | None = None) -> Run:
        budget, end, taken, met = steps or NEWTON_COST * self.stage.lane.settings.outer_steps, None, 0, False
        if not math.isfinite(self.at.value + peak(self.at.gradient)):
            return finished(self.at, math.inf, self.tolerance, End.NON_FINITE, 0, ())
        self._rescale()
        self.slope, self.rows = self.at.separate_gradients()
        while end is None and not met and taken < budget and not out_of_time():
            end, taken = self._step() or self._creep(), taken + 1
            if len(self.trail) < trail_room(self.at.iterate):
                self.trail.append((self.at.a, self.at.contract))
            if taken % ROUND == 0 and end is None:
                met = known is not None and self._cannot_beat(known)
                if taken == ROUND or self.stage.lane.action.distance(self.scaled_at, self.at.a) > RESCALED:
                    self._rescale()
        if end in (End.STATIONARY, End.STALLED) or not met:
            self._restore()
        run = finished(self.at, shortfall(self.at, self.metric), self.tolerance, end or End.BUDGET, taken, self.trail)
        return dataclasses.replace(run, met=met)

    def _cannot_beat(self, known: Run) -> bool:
        """Whether the run is bound for the same action, or too far behind to catch up at its present pace."""
        pace = abs(self.at.value - self.recent[-min(len(self.recent), ROUND // 2)][0])
        space, behind = self.stage.lane.action, known.value - self.at.value
        return behind > CATCH_UP * pace or (not space.is_point and space.distance(known.iterate.a, self.at.a) <= MET)

    def _rescale(self) -> None:
        self.metric, self.scaled_at = measure(Curvature(self.at, COARSE)), self.at.a
        self.memory = Memory(self.metric.root, 1.0)

    def _step(self) -> End | None:
        at, size = self.at, self.space.size_at(self.at.x)
        direction, multipliers, free = self._direction(size)
        length = peak(direction / size)
        if not math.isfinite(length):
            return End.STALLED
        start = dataclasses.replace(at.iterate, multipliers=multipliers)
        self.prices = torch.maximum(2 * multipliers.abs(), (self.prices + 2 * multipliers.abs()) / 2)
        if length <= self.tolerance / STEP_MARGIN:
            self.at = PrincipalAt(self.stage, start, self.accuracy)
            return End.STATIONARY
        there = self._line_search(start, direction, free, min(1.0, LONGEST_SQP_STEP / length))
        if there is None:
            forgets, self.memory.order = bool(self.memory.order), []
            return None if forgets else End.STALLED
        slope, rows = there.separate_gradients()
        fall = (self.slope - slope + multipliers @ (self.rows - rows)) * free
        self.memory.add_damped(there.x - at.x, fall)
        self.at, self.slope, self.rows = there, slope, rows
        return End.RUNAWAY if self.space.is_far(there.x) else None

    def _direction(self, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The SQP step, its multipliers and the entries that it leaves free. One that would go too far is stopped."""
        at, bounds = self.at, self.space.bounds
        free, fixed = unblocked(at.x, at.gradient, bounds.lower, bounds.upper), 0 * at.x
        for _ in range(BOUND_PASSES):
            images = self.memory.times(torch.cat([self.slope[None], self.rows]) * free) * free
            multipliers = _multipliers(self.rows @ images[1:].T, at.rows + self.rows @ (images[0] + fixed), at.equal)
            direction = images[0] + multipliers @ images[1:] + fixed
            allowed = bounds.clamp(at.x + direction.clamp(-LONGEST_SQP_STEP * size, LONGEST_SQP_STEP * size)) - at.x
            stopped = free & ((direction - allowed).abs() > ROUNDING * size)
            if not stopped.any() or stopped.sum() > free.sum() - 2 * len(at.rows) or self._is_bold(direction - allowed):
                break
            free, fixed = free & ~stopped, torch.where(stopped, allowed, fixed)
        return direction, multipliers, free

    def _is_bold(self, excess: Tensor) -> bool:
        """Whether a step is too long in entries that matter, so that it should be shortened as a whole."""
        room = torch.minimum(self.at.x - self.space.bounds.lower, self.space.bounds.upper - self.at.x)
        far = room > LONGEST_SQP_STEP * self.space.size_at(self.at.x)
        return float((excess * far / self.metric.root).square().sum()) > COARSE * self.metric.scale / len(excess)

    def _merit(self, at: PrincipalAt) -> float:
        return at.u1 - dot(self.prices, torch.where(at.equal, at.rows.abs(), (-at.rows).clamp_min(0)))

    def _line_search(self, start: Iterate, direction: Tensor, free: Tensor, share: float) -> PrincipalAt | None:
        """On u1 less the priced violations. A step that the rows' curvature spoils is first bent back to them."""
        at, merit = self.at, self._merit(self.at)
        promised, rounding = max(dot(self.slope, direction) + at.u1 - merit, 0.0), at.rounding()

        def attempt(share: float) -> Trial[PrincipalAt]:
            needed = merit + SUFFICIENT * share * promised - (rounding if rounding < math.inf else 0.0)
            x = self.space.project(at.x + share * direction)
            there = PrincipalAt(self.stage, dataclasses.replace(start, x=x), self.accuracy)
            if self._merit(there) < needed < there.value + dot(start.multipliers.abs(), at.rows.abs()):
                there = self._corrected(there, (1 - share) * at.rows, free)
            return Trial(there, self._merit(there) >= needed and math.isfinite(there.value + peak(there.gradient)))

        return backtrack(attempt, share, MERIT_TRIES)

    def _corrected(self, there: PrincipalAt, aim: Tensor | float, free: Tensor) -> PrincipalAt:
        """One Newton step on the binding rows, with the gradients at hand."""
        binding = there.equal | (there.multipliers > 0) | (there.rows < 0)
        rows, missing = self.rows[binding] * free, (there.rows - aim)[binding]
        images = rows * self.metric.root**2
        move = _multipliers(rows @ images.T, missing, binding[binding]) @ images
        return there.moved(self.space.project(there.x + move), self.accuracy)

    def _restore(self) -> None:
        """Meet the rows exactly, which a contract that is still creeping does not."""
        for _ in range(CORRECTIONS):
            missed = shortfall(self.at, self.metric)
            if missed <= self.tolerance / ROW_MARGIN:
                return
            there = self._corrected(self.at, 0.0, self.space.sides(self.at.x) == 0)
            if not shortfall(there, self.metric) < missed:
                return
            self.at = there

    def _creep(self) -> End | None:
        """Weights that are not unique go on changing long after u1 and the action have stopped."""
        at, tolerance = self.at, CREEP * min(self.tolerance, CREEP_TOLERANCE)
        self.recent.append((at.value, at.a))
        value, a = self.recent[0]
        if len(self.recent) != self.recent.maxlen or self.stage.lane.action.distance(at.a, a) ** 2 > tolerance:
            return None
        self.crept = abs(at.value - value) <= tolerance * action_scale(at)
        return End.STATIONARY if self.crept else None


def _multipliers(gram: Tensor, rows: Tensor, equal: Tensor) -> Tensor:
    return rows.new_tensor(complementary(*(x.cpu().numpy() for x in (gram, rows, equal))))
