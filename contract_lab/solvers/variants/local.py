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
from contract_lab.numerics.tolerances import NEGLIGIBLE, ROUNDING, SLACK

GLANCE = Effort(scan=256, climbs=2, neighbours=2, rounds=2)
MOST_ROUNDS, CLASHING_ROUNDS = 60, 2  # of adding rivals or crossing edges; the second while the rows clash
WARM_BARRIER = 1e-5  # keeps a large program that is not convex near its last optimum
FEW_ROWS = 500  # up to which a quick solve is tried first
NEW_RIVALS = 3  # for each variant in a round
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
        slack = SLACK * float(self.found.value_scale) + 8 * ROUNDING * abs(self.u1)
        return u1 > -np.inf if self.u1 == -np.inf else u1 > self.u1 + slack


def solve_plan(
    population: Population, plan: Plan, floor: float = -np.inf, barrier: float = QUICK_PACE.first_barrier
) -> Solved:
    """A local optimum at which nobody is tempted. It is given up once even a relaxation cannot pass a u1 of `floor`."""
    best, pending = None, [plan]
    for attempt in range(MOST_ROUNDS):
        solved = _solved(Posed(population, pending.pop()), barrier, is_warm=attempt > 0)
        across = solved.posed.across_edges(solved.found)
        if solved.u1 == -np.inf:
            if best is None and across is not None and attempt < CLASHING_ROUNDS:
                pending.append(refreshed(population, across))
        elif (across is not None or solved.u1 > floor) and (best is None or best.is_below(solved.u1)):
            fresh, is_tempted = _with_temptations(population, solved)
            best, pending = (best, [*pending, fresh]) if is_tempted else (solved, _onward(solved, fresh, across))
        if not pending or out_of_time():
            break
    return best or solved


def _solved(posed: Posed, barrier: float, is_warm: bool) -> Solved:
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
    plan = refreshed(population, solved.plan)
    members, gains = temptations(population, plan, GLANCE, 0)
    gains, slack = gains.reshape(len(members), -1), OVERSTEP * 2 * population.scales(plan.own)[U2]
    count = min(NEW_RIVALS, gains.shape[1])
    worst = np.argpartition(-gains, count - 1, 1)[:, :count]
    member, place = np.nonzero(np.take_along_axis(gains, worst, 1) > slack)
    choice, owner = np.divmod(worst[member, place], gains.shape[1] // population.choices)
    more = with_rivals(population, plan, members[member] * population.choices + choice, owner, GLANCE, 0)
    return more, len(more.rivals) > len(plan.rivals) or (
        len(member) > 0 and _has_other_rivals(population, solved.plan, more)
    )


def _has_other_rivals(population: Population, old: Plan, new: Plan) -> bool:
    labels = label_positions(population.pieces)
    return not np.array_equal(old.rivals[:, labels], new.rivals[:, labels])


def _onward(solved: Solved, fresh: Plan, across: Plan | None) -> list[Plan]:
    """Plans to try next, the likeliest last: off the bounds that she presses, with fresh rivals, and across edges."""
    posed, population, plans = solved.posed, solved.posed.population, []
    pieces, pairs = population.pieces, population.form.pairs
    labels = fresh.own[:, label_positions(pieces)]
    pressure = posed.by_cell(solved.found.pressure)[: len(labels), pieces.columns(fresh.own).primal]
    if (wishes := labels[:, :pairs] * pressure > HOLDING).any():
        # Releasing all may force one variant to work who should not, so the most pressing is also released alone.
        for released in (wishes & (np.abs(pressure) == np.abs(pressure[wishes]).max()), wishes)[
            : 1 + (wishes.sum() > 1)
        ]:
            plans.append(
                fresh._replace(
                    own=with_labels(pieces, fresh.own, np.hstack([labels[:, :pairs] * ~released, labels[:, pairs:]]))
                )
            )
    if _has_other_rivals(population, solved.plan, fresh) or solved.found.residual > SLACK / NEGLIGIBLE**0.5:
        plans.append(fresh)
    return plans + ([] if across is None else [across])
