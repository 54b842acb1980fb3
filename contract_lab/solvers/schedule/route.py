"""From a free-schedule model with a continuous action to candidates."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import torch

from contract_lab.core.clock import in_time, pool_time
from contract_lab.core.monitor import Monitor
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.forms.claims import Assignment, Candidate, End
from contract_lab.forms.schedule import Schedule, ScheduleProposal, Wages
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.lockstep import LANES_AT_ONCE, in_lockstep
from contract_lab.model.precision import model_context
from contract_lab.solvers.convex.wage_curve import WageCurve
from contract_lab.solvers.schedule.best_action import Polished, polish
from contract_lab.solvers.schedule.design import fitted_to, merged, wages_at
from contract_lab.solvers.schedule.economy import Economy
from contract_lab.solvers.schedule.implement import SAME_PEAK
from contract_lab.solvers.schedule.scan import CANDIDATES, ActionScan

OUTCOMES_AT_ONCE = 2**17  # summed over the lanes that are solved together
_NO_FLOOR = (
    "With no lowest wage, the cheapest schedule may put a fine too large for float64 on a very rare outcome. "
    "Give the wage a floor; if that does not help, lower the reservation utility or the target."
)


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[ScheduleProposal]:
    model, done, at_once = assignment.model, 0, 1  # the first lane shows how many fit in memory
    curves: list[WageCurve] = []
    model.announce(monitor)

    def solve(lane: int) -> tuple[Schedule, Candidate]:
        return _solve_lane(Economy(FreeWage(model, lane), assignment.settings, curves))

    while lanes := range(len(model.batch))[done : done + at_once]:
        pool_time(len(lanes))
        with np.errstate(all="ignore"), model_context(model.batch.device):  # once, and not at each call of the model
            solved = in_lockstep(solve, lanes)
        yield _proposal(assignment, lanes, solved)
        done, outcomes = done + len(lanes), max(len(schedule.solved_on.x) for schedule, _ in solved)
        at_once = max(1, min(LANES_AT_ONCE, OUTCOMES_AT_ONCE // outcomes))
        monitor.progress(done / len(model.batch))


def _solve_lane(economy: Economy) -> tuple[Schedule, Candidate]:
    scan = ActionScan(economy)
    found = [polish(economy, design) for design in in_time(scan.promising_designs())]
    found.sort(key=lambda polished: (not polished.fit.dual.solved, -polished.fit.dual.value))
    fit, steps = found[0].fit, found[0].steps
    # The plain grid is the same across a sweep. A rising schedule's flat stretches are right only on its own.
    shown = fit.outcomes if economy.wage.problem.rising else economy.outcomes
    design = merged(economy, fit.design, 0.0)
    wages = functools.lru_cache(2)(functools.partial(wages_at, economy, design))
    others = (wages_at(economy, x.fit.design, economy.outcomes) for x in found[1:])
    best, *_ = optima = [_optimum(economy, x, pay) for x, pay in zip(found, [wages(shown), *others], strict=True)]
    # An action that was neither solved nor ruled out may give as much as its bound.
    ceiling = max((x.fit.dual.bound for x in found[1:] if not x.fit.dual.solved), default=-np.inf)
    relaxed = len(economy.searched_deviations) > 0 and not len(design.deviations) and economy.actions.has_choice
    candidate = Candidate(
        t=best.t,
        a=best.a,
        u1=best.u1,
        u2=fit.u2,
        end=End.STATIONARY if found[0].arrived or not fit.dual.solved else End.BUDGET,
        history=History(torch.tensor([steps], device=best.t.device), best.a.reshape(1, 1), best.t[None]),
        steps=steps,
        local_optima=tuple(x for x, polished in zip(optima, found, strict=True) if polished.arrived),
        outcomes=shown.x,
        best_other=ceiling,
        advice=None if np.isfinite(economy.wage.floor) else _NO_FLOOR,
    )
    schedule = Schedule(
        wages_at=wages,
        fitted=functools.partial(fitted_to, economy, design),
        multipliers=design.multipliers,
        distinct=merged(economy, design, SAME_PEAK).multipliers,
        solved_on=fit.outcomes,
        shown_on=shown,
        implemented=fit.dual.solved,
        impossible=all(x.fit.impossible for x in found),
        relaxation_gains=relaxed and scan.relaxation_gains(best.u1),
        searched=f"at least {CANDIDATES} actions" if economy.actions.has_choice else "the target",
    )
    return schedule, candidate


def _optimum(economy: Economy, polished: Polished, pay: Wages) -> LocalOptimum:
    fit, wage = polished.fit, economy.wage
    return LocalOptimum(
        wage.tensor(pay.wage), wage.tensor(fit.design.a).reshape(wage.problem.action_box.shape), fit.dual.value
    )


def _proposal(assignment: Assignment, lanes: range, solved: list[tuple[Schedule, Candidate]]) -> ScheduleProposal:
    model, schedules = assignment.model, [schedule for schedule, _ in solved]
    return ScheduleProposal(
        assignment=assignment,
        lanes=model.batch.lanes[lanes.start : lanes.stop],
        a=model.batch.tensor([[schedule.a] for schedule in schedules]),
        t=model.batch.tensor([[FreeWage(model, lane).some_wage] for lane in lanes]),
        candidates=[candidate for _, candidate in solved],
        schedules=schedules,
    )
