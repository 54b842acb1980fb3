"""One local solve: climb, update the multipliers, pin actions at their kinks, and repeat."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.claims import End
from contract_lab.forms.large.curvature import COARSE, Curvature, newton_point
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.forms.large.scales import Metric, measure, shortfall
from contract_lab.numerics.lbfgs import FEWEST_PAIRS, INEXACT, Memory, quasi_newton_climb
from contract_lab.numerics.line_search import Climb, Stop
from contract_lab.numerics.newton_cg import newton_climb
from contract_lab.solvers.matrix_free.pins import Pinning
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

STALE = 0.3  # in sizes: after such a move the scales are measured again
FIRST_AIM = 1e-2  # in sizes: how near to its peak the first climb under unknown multipliers goes
FIRST_STIFFNESS, STIFFEST = 100.0, 1e8  # curvature of a penalty, relative to u1's own
GENTLE = 0.1  # share by which the first penalty may change a multiplier that is already known
SLOW = 0.25  # a round that leaves this share of the shortfall stiffens the penalties
QUASI_STEPS, NEWTON_CG_STEPS = 25, 8  # in one round
QUASI_ROUNDS = 3  # rounds in which L-BFGS may fail to arrive before Newton's method takes over
WELL_CONDITIONED = 100.0  # spread of curvatures below which L-BFGS's last step can be trusted


def solve_by_response(stage: Stage, start: Iterate, tolerance: float, known: Run | None = None) -> Run:
    """Move the contract, and let the agent respond to each step."""
    return LocalSolve(stage, start, tolerance, known).run()


class LocalSolve:
    """The method of multipliers. With no rows and good conditioning it is a single L-BFGS climb."""

    def __init__(
        self, stage: Stage, start: Iterate, tolerance: float, known: Run | None = None, newton: bool = False
    ) -> None:
        self.stage, self.tolerance, self.known = stage, tolerance, known
        self.budget, self.steps, self.met = NEWTON_COST * stage.lane.settings.outer_steps, 0, False
        self.trail: list[tuple[Tensor, Tensor]] = []
        self.pinning = Pinning()
        self.stiffness, self.missed, self.failures = FIRST_STIFFNESS, math.inf, 0
        self.last_missed, self.scaled_at = math.inf, start.x  # at the last new multipliers, and the last metric
        self.newton = newton or stage.choice.projection is not None
        self.metric: Metric | None = None
        self.softened = False
        self.aim = max(FIRST_AIM, self.goal) if len(start.multipliers) else self.goal
        self.at = self._evaluate(start, FIRST_AIM)
        self.memory = Memory(stage.choice.size_at(start.x), None if len(start.multipliers) else start.stride)

    @property
    def goal(self) -> float:
        return self.tolerance / STEP_MARGIN

    @property
    def row_goal(self) -> float:
        return self.goal if self.is_rough else self.tolerance / ROW_MARGIN

    @property
    def is_rough(self) -> bool:
        return self.tolerance >= ROUGH

    def run(self, rounds: int | None = None, uneven: bool = False) -> Run:
        """Entries of `uneven` weight are scaled from the start, as they are wherever there are rows."""
        end = self._failure()
        if end is None and (len(self.at.rows) or uneven):
            self._rescale(self.at.iterate, gently=True)
        while end is None:
            end = self._round()
            rounds = None if rounds is None else rounds - 1
            if end is None and (self.budget <= 0 or rounds == 0 or out_of_time()):
                end = End.BUDGET
        run = finished(self.at, self.missed, self.tolerance, end, self.steps, self.trail)
        stride = self.memory.stride if self.metric is None else None
        return dataclasses.replace(run, iterate=dataclasses.replace(run.iterate, stride=stride), met=self.met)

    def _failure(self) -> End | None:
        """Why the objective has no value here, if it has none."""
        if math.isfinite(self.at.value):
            return None
        return {Stop.RUNAWAY: End.AGENT_RUNAWAY, Stop.BUDGET: End.BUDGET}.get(self.at.agent_stop, End.NON_FINITE)

    def _evaluate(self, iterate: Iterate, distance: float) -> PrincipalAt:
        return PrincipalAt(self.stage, iterate, INEXACT * distance, self.pinning.visited)

    def _rescale(self, iterate: Iterate, gently: bool = False) -> None:
        """Measure the scales afresh, set the penalties by them, and forget the curvature seen so far."""
        if iterate is not self.at.iterate:
            self.at = self._evaluate(dataclasses.replace(iterate, penalties=0 * iterate.penalties), self.aim)
        self.metric, self.scaled_at = measure(Curvature(self.at, COARSE)), self.at.x
        self.memory, self.softened = Memory(self.metric.root, 1.0), False
        if len(self.at.rows):
            penalties = self.stiffness / self.metric.softness
            if gently:  # a start that misses a constraint must not be thrown onto the plateaus by its penalty
                count, multipliers = len(self.stage.lane.model.equalities), self.at.multipliers
                most = torch.where(multipliers == 0, math.inf, GENTLE * (multipliers / self.at.rows).abs())
                self.softened = bool((most < penalties)[:count].any())
                penalties[:count] = torch.minimum(penalties, most)[:count]
            self.at = self.at.reweighed(self.at.iterate.multipliers, penalties)

    def _round(self) -> End | None:
        """One climb, and the changes that prepare the next. None means that there is more to do."""
        start = self.at.iterate
        self.pinning.visited.clear()
        self.at, stop, steps = self._climb()
        end = End[stop.name]
        self.budget -= max(steps, 1) * (NEWTON_COST if self.newton else 1)
        self.missed = shortfall(self.at, self.metric)
        if end == End.RUNAWAY and self.missed > self.tolerance and self.stiffness < STIFFEST:
            self.stiffness *= 100  # the penalty was too weak to hold the climb
            self._rescale(start)
            return None
        if self.met or end in (End.RUNAWAY, End.NON_FINITE):
            return self._failure() or end
        iterate = dataclasses.replace(self.at.iterate, multipliers=self.at.multipliers)
        repinned = self.pinning.after_climb(self.at, iterate, end == End.STALLED, self.aim)
        if repinned is not None:
            self.aim = max(self.aim, FIRST_AIM if iterate.pins is None else min(self.missed / 10, FIRST_AIM))
            self.missed = self.last_missed = math.inf
            self.newton, self.failures = self.stage.choice.projection is not None, 0
            self._rescale(repinned)
            return None
        return self._next_round(iterate, end)

    def _next_round(self, iterate: Iterate, end: End) -> End | None:
        """Stop, or take the new multipliers in `iterate` and choose the next climb's aim, penalties and method."""
        arrived = end == End.STATIONARY or (end == End.STALLED and self.newton)
        # Multipliers learnt from a climb that was rougher than the shortfall would be mostly its error.
        learns = arrived and self.aim <= max(self.missed / 10, self.row_goal)
        slow = learns and self.missed > max(SLOW * self.last_missed, self.row_goal)
        done = arrived and self.aim <= self.goal and self.missed <= (self.goal if slow else self.row_goal)
        if done and self._step_is_trusted():
            return end
        if slow and self.stiffness >= STIFFEST:
            return End.STALLED
        self.failures += not arrived
        switches = not self.newton and (done or self.failures >= QUASI_ROUNDS)
        self.newton |= switches
        self.stiffness *= 10 if slow else 1
        self.last_missed = self.missed if learns else self.last_missed
        if arrived:
            self.aim = min(max(self.missed / 100, self.row_goal if iterate.multipliers.any() else self.goal), self.aim)
        if slow or switches or self._scales_are_stale(end):
            self._rescale(iterate if learns else self.at.iterate)
        elif learns and len(self.at.rows):
            self.at = self._evaluate(iterate, self.aim)
        return None

    def _step_is_trusted(self) -> bool:
        """Whether the last step measures the distance left. L-BFGS's does after it has met enough even curvature."""
        learnt = self.memory.spread < WELL_CONDITIONED and len(self.memory.order) >= FEWEST_PAIRS
        return self.newton or learnt or self.is_rough

    def _scales_are_stale(self, end: End) -> bool:
        if self.metric is None:
            return end == End.STALLED or (end == End.BUDGET and self.memory.spread > WELL_CONDITIONED)
        moved = self.stage.choice.distance(self.scaled_at, self.at.x)
        return end == End.STALLED or moved > STALE or (self.softened and end == End.STATIONARY)

    def _climb(self) -> Climb[PrincipalAt]:
        space = self.stage.choice
        if not self.newton:
            steps = min(QUASI_STEPS, self.budget)
            return quasi_newton_climb(space, self.at, self.memory, steps, self.aim, self._note_step)
        self.metric = self.metric or measure(Curvature(self.at, COARSE))
        point = newton_point(self.at.moved(self.at.x, INEXACT * self.aim), self.metric.root)
        steps = min(NEWTON_CG_STEPS, math.ceil(self.budget / NEWTON_COST))
        point, stop, steps = newton_climb(space, point, steps, self.aim, lambda point: self._note_step(point.at))
        return Climb(point.at, stop, steps)

    def _note_step(self, at: PrincipalAt) -> bool:
        """Record a step, and say whether the run has met the known optimum."""
        self.steps += 1
        if len(self.trail) < trail_room(at.iterate):
            self.trail.append((at.a, at.contract))
        self.met = self.known is not None and _has_met(at, self.known.iterate)
        return self.pinning.after_step(at) or self.met


def _has_met(at: PrincipalAt, known: Iterate) -> bool:
    """Entries without a slope, such as an idle task's pay, need not agree."""
    near = at.stage.lane.action.distance(known.a, at.a) <= MET
    return near and at.stage.choice.distance(at.x, torch.where(at.gradient == 0, at.x, known.x)) <= MET
