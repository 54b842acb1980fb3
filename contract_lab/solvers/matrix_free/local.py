"""One local solve: climb, update the multipliers, pin actions at their kinks, and repeat."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from contract_lab.solvers.matrix_free.ascent import Climb, newton_climb
from contract_lab.solvers.matrix_free.curvature import COARSE, Curvature, Metric, measure, newton_point, shortfall
from contract_lab.solvers.matrix_free.principal import Iterate, PrincipalAt, Stage
from contract_lab.solvers.matrix_free.quasi_newton import INEXACT, Memory, quasi_newton_climb
from contract_lab.solvers.matrix_free.space import dot
from contract_lab.solvers.proposal import End
from contract_lab.solvers.tensors import TINY

MARGIN = 30.0  # a climb stops this far inside the tolerance, since its last step only estimates the distance
ROW_MARGIN = 1e3  # and the rows this far, since their error is of first order in u1
NEGLIGIBLE = 1e-9  # share of u1's terms that is no gain
ROUGH = 1e-3  # tolerance of a run that may yet be beaten
STALE = 0.3  # in sizes: after such a move the scales are measured again
FIRST_AIM = 1e-2  # in sizes: how near to its peak the first climb under unknown multipliers goes
STIFFNESS, STIFFEST = 100.0, 1e8  # curvature of a penalty, relative to u1's own
GENTLE = 0.1  # share by which the first penalty may change a multiplier that is already known
SLOW = 0.25  # a round that leaves this share of the shortfall stiffens the penalties
QUASI_STEPS, NEWTON_STEPS = 25, 8  # in one round
NEWTON_COST = 10  # quasi-Newton steps that count as one of `outer_steps`
PATIENCE = 3  # rounds in which L-BFGS may fail to arrive before Newton's method takes over
WELL_CONDITIONED = 100.0  # spread of curvatures below which L-BFGS's last step can be trusted
RECENT = 6  # evaluations over which an action that comes and goes from its bound marks a kink
RELEASES = 4  # of one pin, so that rows which share a multiplier cannot take turns for ever
MET = 3e-2  # in sizes: a run this near to a known optimum is dropped
CREEP = 100.0  # in tolerances: the gain in u1, over many steps, at which a contract that is not unique is done
HISTORY_ENTRIES, HISTORY_POINTS = 2**21, 200


@dataclass(frozen=True)
class Run:
    iterate: Iterate
    value: float  # u1, corrected to first order for what the rows miss; -inf if the run failed
    slack: float  # a gain in that value too small to count
    missed: float
    end: End
    steps: int
    trail: tuple[tuple[Tensor, Tensor], ...]  # (a, contract) at the first steps
    met: bool = False  # it was dropped on the way to a known optimum
    other_peaks: bool = False  # the agent was seen to have some

    def after(self, earlier: Run) -> Run:
        """This run as the sequel of another."""
        whole = len(earlier.trail) == earlier.steps
        trail = earlier.trail + self.trail if whole else earlier.trail
        return dataclasses.replace(self, steps=earlier.steps + self.steps, trail=trail[: trail_room(self.iterate)])


def trail_room(iterate: Iterate) -> int:
    return min(HISTORY_POINTS, HISTORY_ENTRIES // (len(iterate.a) + len(iterate.x)))


def gain_slack(at: PrincipalAt, distance: float = 0.0) -> float:
    """A gain too small to count, at this `distance` from the peak."""
    stakes = dot(at.gross_slopes(), at.x.abs()) + dot(at.in_a.abs(), at.stage.lane.action.size_at(at.a))
    rounding = at.rounding()
    return (NEGLIGIBLE + 10 * distance**2) * stakes + (4 * rounding if rounding < math.inf else 0.0)


def finished(
    at: PrincipalAt, missed: float, tolerance: float, end: End, steps: int, trail: Sequence[tuple[Tensor, Tensor]]
) -> Run:
    iterate = dataclasses.replace(at.iterate, multipliers=at.multipliers, penalties=0 * at.multipliers)
    if not (math.isfinite(at.value) and missed <= tolerance and _is_credible(at, tolerance)):
        return Run(iterate, -math.inf, 0.0, missed, end, steps, tuple(trail))
    return Run(iterate, at.value, gain_slack(at, tolerance / MARGIN), missed, end, steps, tuple(trail))


def _is_credible(at: PrincipalAt, tolerance: float) -> bool:
    """Multipliers that grew without limit make the Lagrangian differ from u1, however little the rows miss."""
    if not at.multipliers.any():
        return True
    lane = at.stage.lane
    in_contract = dot(at.outputs.in_contract(lane.weights(1.0)).abs(), lane.contract.size_at(at.contract))
    return abs(at.value - at.u1) <= tolerance**0.5 * (abs(at.u1) + action_stakes(at) + in_contract) + TINY


def action_stakes(at: PrincipalAt) -> float:
    """What the action is worth to the principal: a scale for u1 that does not grow with the number of weights."""
    lane = at.stage.lane
    return dot(at.outputs.in_action(lane.weights(1.0)).abs(), lane.action.size_at(at.a))


class LocalSolve:
    """The method of multipliers. With no rows and good conditioning it is a single L-BFGS climb."""

    def __init__(
        self, stage: Stage, start: Iterate, tolerance: float, known: Run | None = None, newton: bool = False
    ) -> None:
        self.stage, self.tolerance, self.known = stage, tolerance, known
        self.budget, self.steps, self.met = NEWTON_COST * stage.lane.settings.outer_steps, 0, False
        self.trail: list[tuple[Tensor, Tensor]] = []
        self.visited: deque[Tensor] = deque(maxlen=RECENT)
        self.releases: Tensor | int = 0
        self.stiffness, self.missed, self.failures = STIFFNESS, math.inf, 0
        self.last_missed, self.scaled_at = math.inf, start.x  # at the last new multipliers, and the last metric
        self.newton = newton or stage.choice.projection is not None
        self.metric: Metric | None = None
        self.softened = False
        self.aim = max(FIRST_AIM, self.goal) if len(start.multipliers) else self.goal
        self.at = self._evaluate(start, FIRST_AIM)
        self.memory = Memory(stage.choice.size_at(start.x), None if len(start.multipliers) else start.stride)

    @property
    def goal(self) -> float:
        return self.tolerance / MARGIN

    @property
    def row_goal(self) -> float:
        return self.goal if self.is_rough else self.tolerance / ROW_MARGIN

    @property
    def is_rough(self) -> bool:
        return self.tolerance >= ROUGH

    def run(self, rounds: int | None = None) -> Run:
        end = self._failure()
        if end is None and (len(self.at.rows) or self.stage.lane.is_wide):
            self._rescale(self.at.iterate, gently=True)
        while end is None:
            end = self._round()
            rounds = None if rounds is None else rounds - 1
            if end is None and (self.budget <= 0 or rounds == 0):
                end = End.BUDGET
        run = finished(self.at, self.missed, self.tolerance, end, self.steps, self.trail)
        stride = self.memory.stride if self.metric is None else None
        return dataclasses.replace(run, iterate=dataclasses.replace(run.iterate, stride=stride), met=self.met)

    def _failure(self) -> End | None:
        """Why the objective has no value here, if it has none."""
        if math.isfinite(self.at.value):
            return None
        return {End.RUNAWAY: End.AGENT_RUNAWAY, End.BUDGET: End.BUDGET}.get(self.at.agent_end, End.NON_FINITE)

    def _evaluate(self, iterate: Iterate, distance: float) -> PrincipalAt:
        return PrincipalAt(self.stage, iterate, INEXACT * distance, self.visited)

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
        self.visited.clear()
        self.at, end, steps = self._climb()
        self.budget -= max(steps, 1) * (NEWTON_COST if self.newton else 1)
        self.missed = shortfall(self.at, self.metric)
        if end == End.RUNAWAY and self.missed > self.tolerance and self.stiffness < STIFFEST:
            self.stiffness *= 100  # the penalty was too weak to hold the climb
            self._rescale(start)
            return None
        if self.met or end in (End.RUNAWAY, End.NON_FINITE):
            return self._failure() or end
        iterate = dataclasses.replace(self.at.iterate, multipliers=self.at.multipliers)
        repinned = self._repinned(iterate, end)
        if repinned is not None:
            self.aim = max(self.aim, FIRST_AIM if iterate.pins is None else min(self.missed / 10, FIRST_AIM))
            self.missed = self.last_missed = math.inf
            self.newton, self.failures = self.stage.choice.projection is not None, 0
            self._rescale(repinned)
            return None
        return self._next_round(iterate, end)

    def _next_round(self, iterate: Iterate, end: End) -> End | None:
        ended = end == End.STATIONARY or (end == End.STALLED and self.newton)
        # Multipliers learnt from a climb that was rougher than the shortfall would be mostly its error.
        learns = ended and (self.aim <= self.missed / 10 or self.aim <= self.row_goal)
        slow = learns and self.missed > max(SLOW * self.last_missed, self.row_goal)
        if ended and self.aim <= self.goal and self.missed <= (self.goal if slow else self.row_goal):
            if self.newton or self.memory.spread < WELL_CONDITIONED or self.is_rough:
                return end
            self.failures = PATIENCE
        if slow and self.stiffness >= STIFFEST:
            return End.STALLED
        self.stiffness *= 10 if slow else 1
        self.last_missed = self.missed if learns else self.last_missed
        self.failures += not ended
        if ended:
            self.aim = min(max(self.missed / 100, self.row_goal if iterate.multipliers.any() else self.goal), self.aim)
        switches = not self.newton and self.failures >= PATIENCE
        self.newton |= switches
        if slow or switches or self._scales_are_stale(end):
            self._rescale(iterate if learns else self.at.iterate)
        elif learns and len(self.at.rows):
            self.at = self._evaluate(iterate, self.aim)
        return None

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
        point = newton_point(self.at.moved(self.at.x, INEXACT * self.aim), self.metric)
        steps = min(NEWTON_STEPS, math.ceil(self.budget / NEWTON_COST))
        point, end, steps = newton_climb(space, point, steps, self.aim, lambda point: self._note_step(point.at))
        return Climb(point.at, end, steps)

    def _note_step(self, at: PrincipalAt) -> bool:
        """Record a step, and say whether the run has met the known optimum."""
        self.steps += 1
        if len(self.trail) < trail_room(at.iterate):
            self.trail.append((at.a, at.contract))
        if self.known is not None and self.stage.lane.action.distance(self.known.iterate.a, at.a) <= MET:
            self.met |= (
                self.stage.choice.distance(at.x, torch.where(at.gradient == 0, at.x, self.known.iterate.x)) <= MET
            )
        if self.stage.has_corners and at.iterate.pins is not None and at.iterate.aimed is None:
            sides = self.stage.lane.action.sides(at.a)
            at.pin(sides * ((at.iterate.pins == 0) & (sides * at.pull() > 0)))
        return self.met or (self.stage.has_corners and at.iterate.pins is None and self._meets_kinks(at))

    def _meets_kinks(self, at: PrincipalAt) -> bool:
        """Whether some action has come and gone at a bound beyond which the principal would like it."""
        if len(self.visited) < 3:
            return False
        sides = torch.stack(list(self.visited))
        crossed = (sides[1:] != sides[:-1]).sum(0) >= 2
        return bool(crossed.any() and (crossed & (sides.sum(0) * self._pull_at_bounds(at) > 0)).any())

    def _pull_at_bounds(self, at: PrincipalAt) -> Tensor:
        """The pull on a held action. On a free one it is zero, and the adjoint tells which way u1 would rise."""
        assert at.response is not None
        assert at.iterate.adjoint is not None
        return torch.where(at.response.free > 0, at.iterate.adjoint, at.pull())

    def _repinned(self, iterate: Iterate, end: End) -> Iterate | None:
        """Pin the actions at whose bounds the climb was caught, and free those that both sides want to move."""
        if not self.stage.has_corners or iterate.aimed is not None:
            return None
        at, bounds, pull = self.at, self.stage.lane.action.bounds, self._pull_at_bounds(self.at)
        new = old = torch.zeros_like(at.a) if iterate.pins is None else iterate.pins
        if self.visited and (end == End.STALLED or self._meets_kinks(at)):
            touched = torch.stack(list(self.visited)).sum(0).sign()
            new = torch.where((old == 0) & (touched * pull > 0), touched, old)
        if iterate.pins is not None:
            tempted, noise = (
                at.multipliers[iterate.first_pin :] > 0,
                self.aim * (at.in_a.abs() + (pull - at.in_a).abs()),
            )
            freed = tempted & (old * pull < -noise) & (self.releases < RELEASES)
            new, self.releases = new.masked_fill(freed, 0.0), self.releases + freed.long()
        if torch.equal(new, old):
            return None
        return iterate.with_pins(new, torch.where(new > 0, bounds.upper, torch.where(new < 0, bounds.lower, at.a)))
