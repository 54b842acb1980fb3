"""One lane's search: local solves from several starts, with actions released from their bounds after each gain."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from contract_lab.core.clock import in_time, out_of_time
from contract_lab.forms.claims import End
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT
from contract_lab.numerics.points import mixed_seed
from contract_lab.numerics.spaces import SPREADS
from contract_lab.numerics.vectors import probe
from contract_lab.solvers.dense.trials import HOPELESS
from contract_lab.solvers.matrix_free.corners import (
    Solve,
    best_of,
    flips,
    has_increasing_returns,
    implementing,
    released,
    swept,
    ties_broken,
)
from contract_lab.solvers.matrix_free.deviations import find_deviation, solve_obeyed
from contract_lab.solvers.matrix_free.local import LocalSolve
from contract_lab.solvers.matrix_free.principal import Iterate, PrincipalAt, Stage
from contract_lab.solvers.matrix_free.runs import ROUGH, Run
from contract_lab.solvers.matrix_free.sqp import Sqp
from contract_lab.solvers.matrix_free.tables import is_banded

SEARCH_ENTRIES = 2**14  # of all starts together; a larger problem gets fewer starts
IMPROVEMENTS = 12  # rounds of releasing actions, or of probing
FLIPPED_ACTIONS = 64  # up to this many, tasks with a fixed cost are also opened and shut one by one
PROBED_ENTRIES = 4  # up to this many, the contract is probed along each axis
PROBE_LENGTHS = tuple(2.0**-power for power in range(13))  # in sizes
RETREATS = 4  # halvings of the way to a random start
TARGET_STEPS = 10  # for a start that only has to come near its target action
TARGET_SHARES = (0.5, 0.85, 0.15)  # of the way across the action's domain


def start_count(stage: Stage) -> int:
    lane = stage.lane
    most = 1 + len(TARGET_SHARES) if lane.is_wide and stage.has_corners else SEARCH_ENTRIES // (lane.n + lane.m)
    return max(1, min(lane.settings.starts, most)) if lane.settings.global_search else 1


class Search:
    def __init__(self, stage: Stage) -> None:
        self.stage, self.lane, self.starts = stage, stage.lane, start_count(stage)
        self.exact = self.lane.settings.tolerance
        self.rough = max(ROUGH, self.exact)
        self.runs: list[Run] = []  # one from each start, unless it met the best
        self.promise = -math.inf  # the most that a run which was given up might have reached
        self.witnessed = -math.inf  # the most that a start gave, from which the solve then ended lower

    def best(self) -> Run:
        """The best run found, solved to the full tolerance."""
        if not (self.stage.has_corners or self.starts > 1):
            only = self._solve_exactly(self._first_start())
            other = self._across_ties(only)
            return only if other is only else self._solve_exactly(other.iterate).after(other)
        best = self.release(self._solve_roughly(self._first_start()), self.rough)
        self.runs.append(best)
        for start in self._other_starts(best) if self.lane.settings.global_search else ():
            if self.promise > best.value > -math.inf or out_of_time():  # no answer could be vouched for
                return best
            run = self._solve_roughly(start, best if best.value > -math.inf else None)
            if not run.met:
                self.runs.append(run)
                best = self._better(best, run)
        best = self._probe(self._flip(self._across_ties(best)))
        if best.end in (End.RUNAWAY, End.AGENT_RUNAWAY) or out_of_time():
            return best
        return self.release(self._solve_exactly(best.iterate).after(best), self.exact)

    def _solve_roughly(self, start: Iterate, known: Run | None = None) -> Run:
        return self._noted(solve_obeyed(self.stage, ties_broken(self.stage, start), self.rough, 1, known))

    def _solve_exactly(self, start: Iterate) -> Run:
        climbs = len(SPREADS) * min(self.starts, 2)
        return self._noted(solve_obeyed(self.stage, ties_broken(self.stage, start), self.exact, climbs))

    def _noted(self, run: Run) -> Run:
        self.promise = max(self.promise, run.promise - run.slack)
        return run

    def _better(self, best: Run, run: Run) -> Run:
        if best.value == run.value == -math.inf:  # show the one nearest to feasibility
            return run if run.missed < best.missed / 2 else best
        winner = best_of(self.stage, best, run, self._solve_roughly, self.rough)
        return best if winner is best else self.release(winner, self.rough)

    def release(self, best: Run, tolerance: float) -> Run:
        """Take actions off their bounds for as long as that pays."""
        solve = self._solve_exactly if tolerance == self.exact else self._solve_roughly
        for _ in range(IMPROVEMENTS):
            hopeful = best.value > -math.inf and not out_of_time()
            start = released(self.stage, best.iterate, tolerance) if hopeful else None
            if start is None:
                break
            run = solve(start).after(best)
            if not run.value > best.value + best.slack and (worth := self._worth(start)) > best.value + best.slack:
                self.witnessed = max(self.witnessed, worth - best.slack)
                run = self._by_newton(start, solve, tolerance).after(best)
            harmless = self._frees_at_no_loss(best, run)
            winner = run if harmless else best_of(self.stage, best, run, solve, tolerance, related=True)
            if winner is best:
                break
            best = winner
        return best

    def _worth(self, start: Iterate) -> float:
        """u1 at a start as it stands, if that meets every row and the agent has nothing better to do."""
        at = PrincipalAt(self.stage, self.stage.start(start.x, start.a), self.exact / 100)
        if not (math.isfinite(at.value) and (at.rows >= 0).all() and not at.equal.any()):
            return -math.inf
        other = find_deviation(self.stage, at.a, at.contract, start.rivals, 1, 1)
        return at.u1 if other.gain <= other.slack else -math.inf

    def _by_newton(self, start: Iterate, solve: Solve, tolerance: float) -> Run:
        """A penalty can throw L-BFGS back onto the plateau that it left. Newton's steps see the rows coming."""
        return solve(LocalSolve(self.stage, start, max(tolerance, ROUGH), newton=True).run().iterate)

    def _frees_at_no_loss(self, best: Run, run: Run) -> bool:
        """A task that is barely worth doing gains the square of its effort, which may be below the slack."""
        held = [int(self.lane.action.sides(x.iterate.a).abs().sum()) for x in (best, run)]
        return held[1] < held[0] and abs(run.value - best.value) <= best.slack

    def _first_start(self) -> Iterate:
        stage, lane = self.stage, self.lane
        a, x = lane.action.typical(), lane.usual_contract()
        if not stage.has_corners:
            return stage.start(x, a)
        if lane.is_wide:
            return self._inducing(a, x)
        response = stage.agent.respond(a, x, ROUGH).at.x
        held = lane.action.sides(response) != 0
        a = torch.where(held, a, response)  # start with no action on a plateau
        return stage.start(implementing(stage, x, a, lane.action.movable) if held.any() else x, a)

    def _inducing(self, a: Tensor, x: Tensor) -> Iterate:
        """Near the cheapest contract that makes the agent stationary at `a`: Grossman and Hart's first step."""
        if is_banded(self.stage, a, x):  # whose local solve starts with this very step
            return self.stage.start(x, a)
        aimed = self.stage.start(x, a).aiming_at(a, self.stage)
        return Sqp(self.stage, aimed, ROUGH).run(steps=TARGET_STEPS).iterate.with_pins(None, a)

    def _other_starts(self, first: Run) -> Iterator[Iterate]:
        stage, lane = self.stage, self.lane
        lowest, highest = lane.action.corner(-1), lane.action.corner(1)
        if lane.is_wide and stage.has_corners:
            yield stage.start(lane.usual_contract(), lowest).with_pins(lane.action.sides(lowest), lowest)
            for share in TARGET_SHARES[: self.starts - 1]:
                yield self._inducing(lowest.lerp(highest, share), lane.usual_contract())
            return
        if stage.has_corners:  # every task shut, and every task at full stretch
            yield stage.start(lane.contract.corner(-1), lowest)
            if lane.action.bounds.upper.isfinite().any():
                yield stage.start(lane.contract.corner(1), highest)
        if lane.m > PROBED_ENTRIES and not (stage.joint or lane.is_wide) and lane.target is None and self.starts > 1:
            yield swept(stage, first.iterate)
        for index in range(1, self.starts):
            seeds, spread = (mixed_seed(lane.seed, 10_000 * k + index) for k in (1, 2)), SPREADS[index % len(SPREADS)]
            x, a = (space.random(seed, spread) for space, seed in zip((lane.contract, lane.action), seeds, strict=True))
            a = a if first.other_peaks or not stage.incentives else lane.action.typical()
            yield stage.start(self._within_reach(a, x), a)

    def _within_reach(self, a: Tensor, x: Tensor) -> Tensor:
        """`x`, drawn towards the usual contract while it misses a constraint hopelessly, as under a CARA utility."""
        lane, usual = self.lane, self.lane.usual_contract()
        if not lane.model.equalities:
            return x
        ordinary = lane.outputs(a, usual).values.abs()
        for _ in range(RETREATS):
            rows = lane.outputs(a, x).values[FIRST_CONSTRAINT:]
            if (-rows <= HOPELESS * (ordinary[FIRST_CONSTRAINT:] + ordinary[AGENT])).all():
                break
            x = x.lerp(usual, 0.5)
        return x

    def _across_ties(self, best: Run) -> Run:
        """Where the agent is just kept from a rival peak, the principal may prefer that peak, kept from this one."""
        at, first = best.iterate, len(self.lane.model.equalities)
        for place, rival in enumerate(at.rivals if self.lane.target is None and not self.lane.is_wide else ()):
            if at.multipliers[first + place] > 0:
                best = self._better(best, self._solve_roughly(self.stage.start(at.x, rival).with_rival(at.a)))
        return best

    def _flip(self, best: Run) -> Run:
        """A task that stays shut though it is worth starting has a fixed cost. Try other sets of such tasks."""
        lane = self.lane
        small = (
            lane.settings.global_search and not lane.is_wide and lane.m >= PROBED_ENTRIES and lane.n <= FLIPPED_ACTIONS
        )
        if not small or best.value == -math.inf or not self._has_fixed_costs(best):
            return best
        unchanged = 0
        for index in in_time(itertools.islice(itertools.cycle(range(lane.n)), IMPROVEMENTS * lane.n)):
            runs = [self._solve_roughly(start, best) for start in flips(self.stage, best.iterate, index)]
            run = max(runs, key=lambda run: -math.inf if run.met else run.value)
            gains = not run.met and run.value > best.value + best.slack
            best, unchanged = (run.after(best), 0) if gains else (best, unchanged + 1)
            if unchanged == lane.n:
                break
        return best

    def _has_fixed_costs(self, best: Run) -> bool:
        """That mixing cannot settle: on coupled tasks, or on ones that the agent would do in full or not at all."""
        start, a = best.iterate, self.lane.action.typical()
        idle = (self.lane.action.sides(start.a) < 0).nonzero()[:, 0].tolist()
        if any(has_increasing_returns(self.stage, start, index) for index in idle):
            return True
        if released(self.stage, start, self.rough) is None:
            return False
        some = torch.arange(len(a), device=a.device) % 3 == 0
        coupled = self.stage.agent.at(a, start.x).along(probe(a, 0) * some)[~some].any()
        return bool(coupled or start.multipliers[: len(self.lane.model.constraints)].any())

    def _probe(self, best: Run) -> Run:
        """Where many actions share a few entries, each bound ripples u1. Step over the ripples."""
        searching = self.stage.has_corners and self.lane.settings.global_search and self.lane.m <= PROBED_ENTRIES
        for _ in range(IMPROVEMENTS if searching and best.value > -math.inf else 0):
            tried = in_time(self._along_axes(best.iterate.with_pins(None, best.iterate.a)))
            top = max((at for at in tried if at.value > best.value + best.slack), key=lambda at: at.value, default=None)
            run = best if top is None else self._solve_roughly(top.iterate)
            if not run.value > best.value + best.slack:
                break
            best = run.after(best)
        return best

    def _along_axes(self, start: Iterate) -> Iterator[PrincipalAt]:
        space = self.stage.choice
        for axis, length, sign in itertools.product(
            space.size_at(start.x).diag()[space.movable], PROBE_LENGTHS, (1, -1)
        ):
            yield PrincipalAt(
                self.stage, dataclasses.replace(start, x=space.project(start.x + sign * length * axis)), ROUGH**2
            )
