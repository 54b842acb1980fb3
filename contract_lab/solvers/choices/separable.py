"""Values that are sums of any functions of one wage each, with kinks, jumps or convex stretches: branch and bound.

The best lotteries over wages bound an action's value. Where a lottery does better than its mean, that wage's range is
cut between the prizes, at a jump or a kink if there is one. Under a concave utility no range needs cutting.
"""

from __future__ import annotations

import heapq
import itertools
import math

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.forms.finite.breaks import ON_A_BREAK, Breaks, OneSidedMenu, breaks_between, breaks_near
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.epigraph import EpigraphMenu
from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.forms.premises import Premise
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.solvers.choices.kkt import polish
from contract_lab.solvers.choices.lotteries import Box, Grid, Lotteries, Relaxed
from contract_lab.solvers.choices.programs import Programs

# These four are shares of how much u1 changes with the wages.
RANKING_GAP = 1e-3  # to which a bound is worked out while the actions are only being put in order
PRICING_GAP = 1e-9  # the same for a contract, which Newton's method then finishes
BRANCHING_GAP = 1e-7  # a smaller gain from a lottery, or from another range, is not followed up
DUALITY_GAP = 1e-5  # more than the pricing of prizes leaves under a concave utility
MAX_RANGES = 200  # for one action
FEW_RANGES = 6  # in an epigraph, where a lottery gains at every wage and so cutting ranges closes the gap slowly
NEAR_A_BREAK = 1e-4  # sizes, which is as near as the prizes may bring the wage of a rare outcome to a break


class SeparablePrograms(Programs):
    def __init__(self, menu: Menu, premise: Premise) -> None:
        super().__init__(menu)
        self.method = "convex" if premise.missing is None else "search"
        self.searched = "branch and bound over the range of each wage, for each action"
        self.grid = Grid(menu, premise.landmarks)
        self.breaks: list[set[tuple[float, float]]] = [set() for _ in self.grid.origin]  # as found, for each entry

    def first_best(self, action: int) -> Attempt:
        lotteries = Lotteries(self.grid, self.menu.requirements(action))
        return _unsolved(lotteries.relax(self.grid.box, self.grid.origin, -math.inf, RANKING_GAP))

    def solve(self, action: int, start: Attempt, near: tuple[int, Attempt] | None, cutoff: float) -> Attempt:
        """Cut the range with the highest bound, until none is left that could beat the best contract."""
        lotteries, serial = Lotteries(self.grid, self.menu.requirements(action)), itertools.count()
        waiting = [(-math.inf, next(serial), self.grid.box, start.t)]  # by minus the bound
        root, best, failed = None, None, False
        for _ in in_time(range(FEW_RANGES if isinstance(self.menu, EpigraphMenu) else MAX_RANGES)):
            if not (waiting and -waiting[0][0] > cutoff):
                break
            _, _, box, t = heapq.heappop(waiting)
            relaxed = lotteries.relax(box, t, cutoff, PRICING_GAP)
            root = root or relaxed
            failed |= relaxed.outcome == Outcome.FAILED
            if relaxed.outcome not in (Outcome.SOLVED, Outcome.UNBOUNDED):
                continue
            if relaxed.spread.max() > BRANCHING_GAP * relaxed.unit:
                for half in self._halves(box, relaxed):
                    heapq.heappush(waiting, (-relaxed.bound, next(serial), half, relaxed.mean))
            elif relaxed.outcome == Outcome.UNBOUNDED:
                return Attempt(Outcome.UNBOUNDED, relaxed.mean, relaxed.y, math.inf)
            else:
                found = _finished(self.menu, lotteries.rows, relaxed)
                best = found if best is None or found.bound > best.bound else best
                cutoff = max(cutoff, found.bound + BRANCHING_GAP * relaxed.unit)
        unfinished = failed or (waiting and -waiting[0][0] > cutoff)
        if root is not None and root.outcome == Outcome.SOLVED and root.bound > cutoff + DUALITY_GAP * root.unit:
            self.method = "search"  # Lotteries do better than any contract found, so their multipliers prove nothing.
        if best is not None or root is None:
            return best or start._replace(outcome=Outcome.FAILED)
        if root.outcome != Outcome.SOLVED:
            return _unsolved(root)
        if unfinished:
            return _unsolved(root)._replace(outcome=Outcome.FAILED)
        outcome = Outcome.BEATEN if cutoff > -math.inf else Outcome.INFEASIBLE
        return _unsolved(root)._replace(outcome=outcome, bound=cutoff)

    def _halves(self, box: Box, relaxed: Relaxed) -> list[Box]:
        """The two parts of the range of the wage that gains most from its lottery."""
        entry = int(relaxed.spread.argmax())
        below, above = self._cut(entry, relaxed)
        is_entry = np.arange(len(relaxed.mean)) == entry
        lower, upper = np.where(is_entry, above, box.lower), np.where(is_entry, below, box.upper)
        return [Box(box.lower, upper), Box(lower, box.upper)]

    def _cut(self, entry: int, relaxed: Relaxed) -> tuple[float, float]:
        """The two sides of a break between the prizes. Without one, the mean, kept well away from both prizes."""
        low, high, mean = (float(x[entry]) for x in (*relaxed.prizes, relaxed.mean))

        def between() -> list[tuple[float, float]]:
            return [(x, y) for x, y in self.breaks[entry] if low <= x < high and low < y <= high]

        if not between():
            found = breaks_between(self.menu, *relaxed.prizes)
            for index in np.flatnonzero(found.found):
                sides = (found.below, found.above) if found.is_jump[index] else (found.place, found.place)
                self.breaks[index].add((float(sides[0][index]), float(sides[1][index])))
        if between():
            return min(between(), key=lambda sides: abs(sides[0] - mean))
        scale = float(self.menu.bounds.scale[entry])
        inner = scale * np.sinh(np.linspace(math.asinh(low / scale), math.asinh(high / scale), 9)[[1, -2]])
        return (float(np.clip(mean, *inner)),) * 2


def _unsolved(relaxed: Relaxed) -> Attempt:
    """The bound that the lotteries give, or the weights on the rows which show that not even they meet those."""
    if relaxed.outcome == Outcome.INFEASIBLE:
        return Attempt(Outcome.INFEASIBLE, relaxed.best, relaxed.y, -math.inf)
    if relaxed.outcome in (Outcome.FAILED, Outcome.UNBOUNDED):
        return Attempt(Outcome.FAILED, relaxed.mean, relaxed.y, math.inf)
    return Attempt(Outcome.BEATEN, relaxed.best, relaxed.y, relaxed.bound)


def _finished(menu: Menu, rows: Requirements, relaxed: Relaxed) -> Attempt:
    """Polish the lotteries' means, with each kink and jump that they lie at as a bound."""
    t = menu.actions.new_tensor(relaxed.mean)
    nearest, near = (breaks_near(menu, t, reach) for reach in (ON_A_BREAK, NEAR_A_BREAK))
    sided = OneSidedMenu(menu, t, Breaks(*(np.where(nearest.found, x, y) for x, y in zip(nearest, near, strict=True))))
    found, _ = polish(sided, rows, Attempt(Outcome.SOLVED, sided.start.cpu().numpy(), relaxed.y, relaxed.bound))
    t = sided.joined(t.new_tensor(found.t))
    return found._replace(t=t.cpu().numpy(), bound=float(menu.table(t[None])[0, rows.action, PRINCIPAL]))
