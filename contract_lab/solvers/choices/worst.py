"""The best contract when agents with finitely many actions play the equilibrium that the principal likes least.

Branch and bound, highest bound first: solve a profile's program, and while its contract also supports a worse
equilibrium, divide the program by the ways out of that one.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.core.monitor import Monitor
from contract_lab.core.settings import Newton
from contract_lab.forms.claims import Assignment, End
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import Requirements
from contract_lab.forms.finite.profiles import ProfileMenu
from contract_lab.forms.finite.threats import Branch, Threats, WorstProfileProposal
from contract_lab.forms.premises import menu_premise
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.solvers.choices.affine import LinearPrograms
from contract_lab.solvers.choices.multistart import Searches
from contract_lab.solvers.choices.route import candidate_of

RANKED_DIGITS = 11  # of a bound; the rest is rounding, which must not decide between tied branches
BRANCHES_PER_STEP = 200  # programs that are solved for each of outer_steps


class _Place(NamedTuple):
    """A branch, and where it lies in its tree."""

    branch: Branch
    rows: Requirements
    path: tuple[int, ...] = ()
    escaped: frozenset[int] = frozenset()
    solved: bool = False


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[WorstProfileProposal]:
    model = assignment.model
    model.announce(monitor)
    for lane in range(len(model.batch)):
        with np.errstate(all="ignore"):
            proposal = _solve_lane(assignment, ProfileMenu(model, lane))
        yield proposal
        monitor.progress((lane + 1) / len(model.batch))


def _solve_lane(assignment: Assignment, menu: ProfileMenu) -> WorstProfileProposal:
    tree = _Tree(menu, assignment.settings)
    best, end = tree.search()
    chosen, attempt = best.rows.action, best.branch.attempt
    candidate = candidate_of(menu, chosen, attempt, tree.solves)
    unsettled = max((x.branch.attempt.bound for x in tree.unsettled), default=-math.inf)
    return WorstProfileProposal(
        assignment=assignment,
        lanes=menu.model.batch.lanes[[menu.lane]],
        a=menu.actions[[chosen]],
        t=menu.contracts(menu.actions.new_tensor(attempt.t)[None]).flatten(1),
        candidates=[replace(candidate, end=end, best_other=unsettled)],
        trees=tree.roots,
        chosen=chosen,
        path=best.path,
        searched=None if isinstance(tree.programs, LinearPrograms) else f"local solves of {tree.solves:,} programs",
    )


class _Tree:
    def __init__(self, menu: ProfileMenu, settings: Newton) -> None:
        self.menu, self.threats, self.budget = menu, Threats(menu), BRANCHES_PER_STEP * settings.outer_steps
        linear = menu_premise(menu).affine and bool(menu.table(menu.some_contract[None]).isfinite().all())
        self.programs = LinearPrograms(menu) if linear else Searches(menu, settings)
        self.roots = {profile: Branch(self.programs.first_best(profile)) for profile in menu.asked}
        self.queue: list[tuple[float, int, _Place]] = []
        self.order, self.solves = itertools.count(), 0
        self.unsettled: list[_Place] = []  # the branches whose programs failed
        for profile, root in self.roots.items():
            self._enqueue(_Place(root, menu.requirements(profile)))

    def search(self) -> tuple[_Place, End]:
        """The first branch to come up whose contract meets no threat is the best, since no other's bound is higher."""
        place = self.queue[0][-1]
        for _ in in_time(itertools.count()):
            if not self.queue:
                return place, End.STALLED
            if self.solves >= self.budget:
                break
            place = heapq.heappop(self.queue)[-1]
            if not place.solved:
                self._solve(place)
            elif (threat := self._threat(place)) is None:
                unbounded = place.branch.attempt.outcome == Outcome.UNBOUNDED
                return place, End.RUNAWAY if unbounded else End.STATIONARY
            elif threat in place.escaped:  # its program was not solved closely enough to keep the margin
                self.unsettled.append(place)
            else:
                self._divide(place, threat)
        return self._best_so_far(place), End.BUDGET

    def _best_so_far(self, place: _Place) -> _Place:
        """The best branch in the queue that meets no threat, for a search that must stop early."""
        solved = (x for *_, x in sorted(self.queue) if x.solved and x.branch.attempt.outcome == Outcome.SOLVED)
        return next((x for x in solved if self._threat(x) is None), place)

    def _solve(self, place: _Place) -> None:
        if (weights := _contradiction(place.rows)) is not None:
            place.branch.attempt = Attempt(Outcome.INFEASIBLE, place.branch.attempt.t, weights, -math.inf)
            return
        self.solves += 1
        place.branch.attempt = attempt = self.programs.meet(place.rows, place.branch.attempt)
        if attempt.outcome == Outcome.FAILED:
            self.unsettled.append(place)
        elif attempt.outcome != Outcome.INFEASIBLE:
            self._enqueue(place._replace(solved=True))

    def _threat(self, place: _Place) -> int | None:
        t = self.menu.actions.new_tensor(place.branch.attempt.t)
        return self.threats.worst(self.menu.table(t[None])[0].cpu().numpy(), place.rows.action)

    def _divide(self, place: _Place, threat: int) -> None:
        """Until a child is solved, its parent's multipliers bound it."""
        branch, parent = place.branch, place.branch.attempt
        branch.threat = threat
        for way, rows in enumerate(self.threats.ways_out(place.rows, threat)):
            y = np.append(parent.y, np.zeros(len(rows.column) - len(parent.y)))
            branch.children.append(Branch(Attempt(Outcome.BEATEN, parent.t, y, parent.bound)))
            self._enqueue(_Place(branch.children[-1], rows, (*place.path, way), place.escaped | {threat}))

    def _enqueue(self, place: _Place) -> None:
        """Among equal bounds the newest comes first. That leads to a leaf soonest, and ranks like agents one way."""
        bound = float(f"{place.branch.attempt.bound:.{RANKED_DIGITS}g}")
        heapq.heappush(self.queue, (-bound, -next(self.order), place))


def _contradiction(rows: Requirements) -> np.ndarray | None:
    """Weights on two rows that rank one pair of profiles both ways, one of them strictly. No solve need show that."""
    own, least = np.broadcast_to(rows.own, rows.column.shape), rows.least.cpu().numpy()
    opposed = (own[:, None] == rows.other) & (rows.other[:, None] == own) & (rows.column[:, None] == rows.column)
    pairs = np.argwhere(opposed & (least[:, None] + least > 0))
    return np.bincount(pairs[0], minlength=len(own)).astype(float) if len(pairs) else None
