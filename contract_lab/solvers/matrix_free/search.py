"""One lane's search: local solves from several starts, with actions released from their bounds after each gain."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from contract_lab.core.clock import in_time, out_of_time
from contract_lab.forms.claims import End
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.numerics.spaces import RANDOM_SPREADS
from contract_lab.solvers.matrix_free.corners import released
from contract_lab.solvers.matrix_free.local import LocalSolve
from contract_lab.solvers.matrix_free.obedience import LocalSolver, best_other_action, solve_obeyed
from contract_lab.solvers.matrix_free.runs import ROUGH, Run
from contract_lab.solvers.matrix_free.starts import start_count

IMPROVEMENTS = 12  # rounds of releasing actions, or of any other move


@dataclass(frozen=True, kw_only=True)
class Method:
    """A local solve, and the lists of starts and moves that suit it."""

    solve: LocalSolver
    first_start: Callable[[Stage], Iterate]
    other_starts: Sequence[Callable[[Stage, Run], Iterator[Iterate]]]
    prepare: Callable[[Stage, Iterate], Iterate] = lambda stage, start: start  # Applied to every start.
    mixtures: Callable[[Stage, Run, Run, float, bool], Iterable[Iterate]] = lambda *runs: ()  # Of two optima.
    moves: Sequence[Callable[[Search, Run], Run]] = ()


class Search:
    def __init__(self, stage: Stage, method: Method) -> None:
        self.stage, self.method = stage, method
        self.exact = stage.lane.settings.tolerance
        self.rough = max(ROUGH, self.exact)
        self.starts = 1  # tried so far
        self.runs: list[Run] = []  # one from each start, unless it met the best
        self.promise = -math.inf  # the most that a run which was given up might have reached
        self.witnessed = -math.inf  # the most that a start gave, from which the solve then ended lower

    def best(self) -> Run:
        """The best run found, solved to the full tolerance."""
        stage, first_start = self.stage, self.method.first_start(self.stage)
        if not (stage.has_corners or start_count(stage) > 1):
            only = self.solve_exactly(first_start)
            other = self._moved(only)
            return only if other is only else self.solve_exactly(other.iterate).after(other)
        best = first = self.release(self.solve_roughly(first_start), self.rough)
        self.runs.append(first)
        proposers = self.method.other_starts if stage.lane.settings.global_search else ()
        for start in itertools.chain.from_iterable(propose(stage, first) for propose in proposers):
            if self.promise > best.value > -math.inf or out_of_time():  # no answer could be vouched for
                return best
            run = self.solve_roughly(start, best if best.value > -math.inf else None)
            self.starts += 1
            if not run.met:
                self.runs.append(run)
                best = self.better(best, run)
        best = self._moved(best)
        if best.end in (End.RUNAWAY, End.AGENT_RUNAWAY) or out_of_time():
            return best
        return self.release(self.solve_exactly(best.iterate).after(best), self.exact)

    def solve_roughly(self, start: Iterate, known: Run | None = None) -> Run:
        return self._solve(start, self.rough, 1, known)

    def solve_exactly(self, start: Iterate) -> Run:
        return self._solve(start, self.exact, len(RANDOM_SPREADS) * min(start_count(self.stage), 2), None)

    def _solve(self, start: Iterate, tolerance: float, climbs: int, known: Run | None) -> Run:
        stage, method = self.stage, self.method
        run = solve_obeyed(method.solve, stage, method.prepare(stage, start), tolerance, climbs, known)
        self.promise = max(self.promise, run.promise - run.slack)
        return run

    def _moved(self, best: Run) -> Run:
        for move in self.method.moves:
            best = move(self, best)
        return best

    def better(self, best: Run, run: Run) -> Run:
        """The best that can be made of two rough runs."""
        if best.value == run.value == -math.inf:  # show the one nearest to feasibility
            return run if run.missed < best.missed / 2 else best
        winner = self._best_of(best, run, self.rough, related=False)
        return best if winner is best else self.release(winner, self.rough)

    def _best_of(self, one: Run, other: Run, tolerance: float, related: bool) -> Run:
        """The better of two runs, or a mixture of them that beats both. A tie goes to the first."""
        best, second = (other, one) if other.beats(one) else (one, other)
        if second.value == -math.inf or second.met or not self.stage.agent_chooses:
            return best
        for start in in_time(self.method.mixtures(self.stage, best, second, tolerance, related)):
            if (child := self._solve_to(tolerance, start)).beats(best):
                return child.after(best)
        return best

    def _solve_to(self, tolerance: float, start: Iterate) -> Run:
        return self.solve_exactly(start) if tolerance == self.exact else self.solve_roughly(start)

    def release(self, best: Run, tolerance: float) -> Run:
        """Take actions off their bounds for as long as that pays."""
        for _ in range(IMPROVEMENTS):
            hopeful = best.value > -math.inf and not out_of_time()
            start = released(self.stage, best.iterate, tolerance) if hopeful else None
            if start is None:
                break
            run = self._solve_to(tolerance, start).after(best)
            if not run.beats(best) and (value := self._value_as_it_stands(start)) > best.value + best.slack:
                self.witnessed = max(self.witnessed, value - best.slack)
                # A penalty can throw L-BFGS back onto the plateau that it left. Newton's steps see the rows coming.
                by_newton = LocalSolve(self.stage, start, self.rough, newton=True).run()
                run = self._solve_to(tolerance, by_newton.iterate).after(best)
            winner = run if self._frees_at_no_loss(best, run) else self._best_of(best, run, tolerance, related=True)
            if winner is best:
                break
            best = winner
        return best

    def _value_as_it_stands(self, start: Iterate) -> float:
        """u1 at a start, if that meets every row and the agent has nothing better to do."""
        at = PrincipalAt(self.stage, self.stage.start(start.x, start.a), self.exact / 100)
        if not (math.isfinite(at.value) and (at.rows >= 0).all() and not at.equal.any()):
            return -math.inf
        other = best_other_action(self.stage, at.a, at.contract, start.deviations)
        return at.u1 if other.gain <= other.slack else -math.inf

    def _frees_at_no_loss(self, best: Run, run: Run) -> bool:
        """A task that is barely worth doing gains the square of its effort, which may be below the slack."""
        held = [int(self.stage.lane.action.sides(x.iterate.a).abs().sum()) for x in (best, run)]
        return held[1] < held[0] and abs(run.value - best.value) <= best.slack
