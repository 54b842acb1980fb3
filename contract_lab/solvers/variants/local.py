"""The best contracts for a plan's variants, given what each is asked to do: solve, add what tempts them, and repeat."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import out_of_time
from contract_lab.forms.piecewise.climbing import HOLDING
from contract_lab.forms.piecewise.neighbours import label_positions, with_labels
from contract_lab.forms.piecewise.responses import Effort
from contract_lab.forms.variants.plans import Plan, Posed, rows_clash
from contract_lab.forms.variants.population import U2, Population
from contract_lab.forms.variants.temptations import refreshed, temptations, with_rivals
from contract_lab.numerics.active_sets import OVERSTEP, Optima, finish, maximise
from contract_lab.numerics.interior_point import CAREFUL_PACE, QUICK_PACE, STIFF_PACE, Pace, approach_optimum
from contract_lab.numerics.straightening import Straightened
from contract_lab.numerics.tolerances import ROUNDING, SLACK

GLANCE = Effort(scan=256, climbs=2, neighbours=2, rounds=2)
MOST_ROUNDS, CLASHING_ROUNDS = 60, 2  # of adding rivals or crossing edges; the second while the rows clash
WARM_BARRIER = 1e-5  # keeps a large program that is not convex near its last optimum
FEW_ROWS = 500  # up to which a quick solve is tried first
NEW_RIVALS = 3  # for each variant in a round
RESTART_RESIDUAL = 3e-8  # scaled residual beyond which a solve is run again from where it ended
NEARLY_MET = 1e-6  # scaled violation below which a solve has failed to finish, and has not shown that its rows clash


class Solved(NamedTuple):
    posed: Posed
    found: Optima  # One row.

    @property
    def plan(self) -> Plan:
        return self.posed.at(self.found.x)

    @property
    def u1(self) -> float:
        """-inf if the rows clash."""
        return (
            float(self.found.value) if self.found.violation <= NEARLY_MET and np.isfinite(self.found.value) else -np.inf
        )

    @property
    def is_stationary(self) -> bool:
        return bool(self.found.residual <= NEARLY_MET)

    def is_below(self, u1: float) -> bool:
        """By more than rounding and the solver's tolerance."""
        if self.u1 == -np.inf:
            return u1 > -np.inf
        return u1 > self.u1 + SLACK * float(self.found.value_scale) + 8 * ROUNDING * abs(self.u1)


def solve_plan(
    population: Population, plan: Plan, floor: float = -np.inf, barrier: float = QUICK_PACE.first_barrier
) -> Solved:
    """A local optimum at which nobody is tempted. It is given up once even a relaxation cannot pass a u1 of `floor`."""
    best: Solved | None = None
    pending = [plan]
    for attempt in range(MOST_ROUNDS):
        solved = _solved(Posed(population, pending.pop()), barrier, is_warm=attempt > 0)
        across = solved.posed.across_edges(solved.found)
        may_pass_floor = solved.u1 > floor or across is not None
        if solved.u1 == -np.inf:
            # The rows clash on these pieces, and may not on the next.
            if best is None and across is not None and attempt < CLASHING_ROUNDS:
                pending.append(refreshed(population, across))
        elif may_pass_floor and (best is None or best.is_below(solved.u1)):
            with_more_rivals, is_tempted = _with_temptations(population, solved)
            if is_tempted:
                pending.append(with_more_rivals)
            else:
                best, pending = solved, _next_plans(solved, with_more_rivals, across)
        if not pending or out_of_time():
            break
    return best or solved


def _solved(posed: Posed, barrier: float, is_warm: bool) -> Solved:
    """The optimum of one program. `is_warm` says that it starts from that of a program with fewer rows."""

    def at(pace: Pace, barrier: float) -> Optima:
        pace = pace._replace(first_barrier=barrier)
        if (posed.exponents == 1).all():
            return maximise(posed.programs, posed.x, pace).each()[0]
        straight = Straightened(posed.programs, posed.exponents)
        v, y = approach_optimum(straight.programs, straight.to_new(posed.x), pace)
        return finish(posed.programs, straight.to_stated(v), y).each()[0]

    careful = STIFF_PACE if posed.population.has_linear_rows else CAREFUL_PACE
    if posed.programs.systems.pattern.rows > FEW_ROWS:
        return Solved(posed, at(careful, WARM_BARRIER if is_warm and careful is CAREFUL_PACE else barrier))
    found = at(QUICK_PACE, barrier)
    if found.residual > OVERSTEP and not rows_clash(found):
        found = min(found, at(careful, barrier), key=lambda x: float(x.residual))
    return Solved(posed, found)


def _with_temptations(population: Population, solved: Solved) -> tuple[Plan, bool]:
    """The plan with each variant's best deviations as further rivals, and whether one that gains was not yet barred."""
    plan = refreshed(population, solved.plan)
    members, gains = temptations(population, plan, GLANCE, 0)
    items, gains = gains.shape[2], gains.reshape(len(members), -1)
    count, slack = min(NEW_RIVALS, gains.shape[1]), 2 * OVERSTEP * population.scales(plan.own)[U2]
    largest = np.argpartition(-gains, count - 1, 1)[:, :count]
    tempted, place = np.nonzero(np.take_along_axis(gains, largest, 1) > slack)
    choice, owner = np.divmod(largest[tempted, place], items)
    more = with_rivals(population, plan, members[tempted] * population.choices + choice, owner, GLANCE, 0)
    has_moved = len(tempted) > 0 and _has_other_rivals(population, solved.plan, more)
    return more, len(more.rivals) > len(plan.rivals) or has_moved


def _has_other_rivals(population: Population, old: Plan, new: Plan) -> bool:
    """Whether they differ in number, or some rival is on another piece."""
    labels = label_positions(population.pieces)
    return not np.array_equal(old.rivals[:, labels], new.rivals[:, labels])


def _next_plans(solved: Solved, fresh: Plan, across: Plan | None) -> list[Plan]:
    """Plans that may beat a local optimum, the likeliest last. `fresh` is its own, with each rival at his peak."""
    plans = _with_actions_released(solved, fresh)
    if _has_other_rivals(solved.posed.population, solved.plan, fresh) or solved.found.residual > RESTART_RESIDUAL:
        plans.append(fresh)
    return plans if across is None else [*plans, across]


def _with_actions_released(solved: Solved, plan: Plan) -> list[Plan]:
    """Where an action rests on a bound or a kink from which she would like to move it, plans in which it is free."""
    pieces, pairs = solved.posed.population.pieces, solved.posed.population.form.pairs
    states, sides = np.split(plan.own[:, label_positions(pieces)], [pairs], 1)
    pressure = solved.posed.by_cell(solved.found.pressure)[: len(states), pieces.columns(plan.own).primal]
    wish = states * pressure
    wanted = wish > HOLDING
    # Releasing all may force one variant to work who should not, so the most pressing is also released alone.
    releases = [wish == wish.max(), wanted][: int(wanted.sum())] if wanted.any() else []
    return [plan._replace(own=with_labels(pieces, plan.own, np.hstack([states * ~x, sides]))) for x in releases]
