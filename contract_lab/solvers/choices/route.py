"""From a model with finitely many actions to candidates."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.monitor import Monitor
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History
from contract_lab.forms.claims import Assignment, Candidate, End
from contract_lab.forms.finite.claim import Attempt, Attempts, ChoicesProposal
from contract_lab.forms.finite.menu import Menu, ScheduleMenu
from contract_lab.forms.finite.menus import menu_of
from contract_lab.forms.premises import Premise, menu_premise
from contract_lab.model.expectations import AGENT, PRINCIPAL, shaped_action
from contract_lab.model.free_wage import refusal
from contract_lab.model.outcome_grids import NO_KINKS, Outcomes
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.solvers.choices.affine import LinearPrograms
from contract_lab.solvers.choices.convex import ConvexPrograms, convex_programs
from contract_lab.solvers.choices.multistart import Searches
from contract_lab.solvers.choices.programs import Programs, best_of, carried_over, try_actions
from contract_lab.solvers.choices.relaxed import RelaxedPrograms
from contract_lab.solvers.choices.separable import SeparablePrograms
from contract_lab.solvers.choices.starts import best_probe
from contract_lab.solvers.convex.kinks import kinks_of, kinks_settled

REGRIDDINGS = 6  # each finds the kinks of a schedule to a few more digits
FITTINGS = 3  # the same on another grid, with the multipliers fixed
CLOSE = 1e-2  # of its pay: an action that trails by less may lead once the grid follows its own kinks
MAX_SEARCHED_WAGES = 256
_UNFINISHED = (
    "The search found a contract but could not finish it. If a jump or a sort joins several entries of the "
    "contract, smooth it with sigmoid; otherwise raise starts and contract_scan."
)
_NOT_CONVEX = (
    "on more than a few outcomes, a free schedule needs an agent whose utility is a continuous, strictly concave "
    "function of the wage, less or times a cost of the action; a principal whose utility is concave and falls with "
    "the wage; and no constraint on the wage but participation."
)


@dataclass(frozen=True)
class _DualSchedules:
    """The multipliers give the wage at any outcome."""

    programs: Programs
    attempts: Attempts
    chosen: int

    def fitted(self, menu: ScheduleMenu) -> ScheduleMenu:
        base, attempt = menu.outcomes, {self.chosen: self.attempts[self.chosen]}
        for _ in range(FITTINGS):
            programs, moved = _moved(self.programs, attempt, menu)
            dual = programs.dual_at(self.chosen, moved[self.chosen].y)
            menu = ScheduleMenu(menu.wage, base.split(kinks_of(menu.outcomes, dual.indices, dual.pay)))
        return menu

    def on(self, menu: ScheduleMenu) -> Attempts:
        return _moved(self.programs, self.attempts, menu)[1]


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[ChoicesProposal]:
    model, count = assignment.model, len(assignment.model.batch)
    model.announce(monitor)
    for lane in range(count):
        with np.errstate(all="ignore"):
            menu = menu_of(model, lane)
            proposal = _solve_lane(assignment, menu, lambda x: monitor.progress((lane + x) / count))  # noqa: B023
        yield proposal
        monitor.progress((lane + 1) / count)


def programs_for(menu: Menu, premise: Premise, settings: Newton) -> Programs:
    """The strongest method that the model's form allows."""
    if premise.relaxed is not None:
        return RelaxedPrograms(premise.relaxed[0], programs_for(*premise.relaxed, settings), settings)
    on_a_grid = isinstance(menu, ScheduleMenu) and not menu.outcomes.complete
    searchable = not (on_a_grid or (isinstance(menu, ScheduleMenu) and len(menu.outcomes.x) > MAX_SEARCHED_WAGES))
    finite = bool(searchable or premise.affine) and bool(menu.table(menu.some_contract[None]).isfinite().all())
    if premise.affine and not on_a_grid and finite:
        return LinearPrograms(menu)
    may_be_convex = premise.separable and not premise.affine and not (premise.irregular and searchable)
    if may_be_convex and (programs := convex_programs(menu)) is not None:
        return programs
    if not searchable:
        raise refusal(_NOT_CONVEX)
    if premise.separable and finite:
        return SeparablePrograms(menu, premise)
    return Searches(menu, settings)


def _solve_lane(assignment: Assignment, menu: Menu, progress: Callable[[float], None]) -> ChoicesProposal:
    programs = first_programs = programs_for(menu, menu_premise(menu), assignment.settings)
    attempts = try_actions(programs, menu.asked, True, progress)
    chosen = best_of(attempts)
    if attempts[chosen].outcome == Outcome.SOLVED and isinstance(menu, ScheduleMenu) and menu.outcomes.panels:
        margin = CLOSE * menu.expected_pay(chosen, menu.wage.tensor(attempts[chosen].t) - menu.wage.floor)
        close = [action for action in attempts if attempts[action].bound >= attempts[chosen].bound - margin]
        fitted = {action: fit_grid(programs, action, attempts[action]) for action in close}
        chosen = best_of({action: attempt for action, (_, attempt) in fitted.items()})
        attempts |= {x: _moved(own, {x: attempt}, menu)[1][x] for x, (own, attempt) in fitted.items()}
        attempts = _moved(programs, attempts, fitted[chosen][0].menu)[1]
        programs, attempts[chosen] = fitted[chosen]
    steps = sum(x.outcome != Outcome.BEATEN for x in attempts.values())
    candidate, lanes = candidate_of(programs.menu, chosen, attempts[chosen], steps), menu.model.batch.lanes[[menu.lane]]
    if programs.method == "search" and attempts[chosen].outcome == Outcome.SOLVED:
        settings = assignment.settings
        probed = best_probe(menu, attempts[chosen].t, settings.contract_scan) if settings.global_search else -math.inf
        unsettled = [x.bound for x in attempts.values() if x.outcome == Outcome.FAILED]
        candidate = replace(candidate, advice=_UNFINISHED, best_other=max([probed, *unsettled]))
    outcomes = programs.menu.outcomes if isinstance(programs.menu, ScheduleMenu) else None
    t = menu.actions.new_tensor(attempts[chosen].t)[None]
    return ChoicesProposal(
        assignment=assignment,
        lanes=lanes,
        a=menu.actions[[chosen]],
        t=menu.some_contract[None, :1] if isinstance(menu, ScheduleMenu) else menu.contracts(t).flatten(1),
        candidates=[candidate],
        attempts=attempts,
        chosen=chosen,
        method=programs.method,
        searched=programs.searched,
        outcomes=outcomes,
        schedules=None if outcomes is None or outcomes.complete else _DualSchedules(programs, attempts, chosen),
        every_action=functools.partial(_every_action, first_programs),
    )


def _every_action(programs: Programs) -> Iterator[tuple[Menu, Attempts]]:
    """Solve every action, whatever its bound. On continuous outcomes each solved one gets a grid of its own."""
    menu = programs.menu
    attempts = try_actions(programs, range(len(menu.actions)), prune=False)
    if isinstance(menu, ScheduleMenu) and menu.outcomes.panels is not None:
        for action in [x for x in attempts if attempts[x].outcome == Outcome.SOLVED]:
            own, attempt = fit_grid(programs, action, attempts.pop(action))
            yield own.menu, {action: attempt}
    if attempts:
        yield menu, attempts


def fit_grid(programs: Programs, action: int, attempt: Attempt) -> tuple[Programs, Attempt]:
    """Solve one action again on panels that end where its schedule has a kink, until those stay put."""
    base, kinks = programs.menu, NO_KINKS
    assert isinstance(base, ScheduleMenu)
    outcomes: Outcomes = base.outcomes
    for left in reversed(range(REGRIDDINGS)):
        attempt = programs.solve(action, attempt, None, -math.inf)
        assert isinstance(programs, ConvexPrograms)
        dual = programs.dual_at(action, attempt.y)
        found = kinks_of(outcomes, dual.indices, dual.pay)
        if attempt.outcome != Outcome.SOLVED or kinks_settled(base.outcomes, kinks, found) or not left:
            break
        kinks, outcomes = found, base.outcomes.split(found)
        programs, moved = _moved(programs, {action: attempt}, ScheduleMenu(base.wage, outcomes))
        attempt = moved[action]
    return programs, attempt


def _moved(old: Programs, attempts: dict[int, Attempt], menu: Menu) -> tuple[ConvexPrograms, dict[int, Attempt]]:
    """The same attempts on another menu's outcomes."""
    assert isinstance(old, ConvexPrograms)
    programs, moved = ConvexPrograms(menu, old.form), {}
    for action, attempt in attempts.items():
        y = carried_over(old.menu, menu.requirements(action), (action, attempt))
        with np.errstate(all="ignore"):
            moved[action] = attempt._replace(t=programs.dual_at(action, y).pay.wage, y=y)
    return programs, moved


def candidate_of(menu: Menu, chosen: int, attempt: Attempt, steps: int) -> Candidate:
    a = menu.actions[chosen]
    t: Tensor = a.new_tensor(attempt.t)
    values, shown = menu.values(menu.everyone[[chosen]], t[None])[0], menu.contracts(t[None])[0]
    if not isinstance(menu, ScheduleMenu):
        shown = menu.model.settle_one(a, shown.flatten(), menu.params).reshape(shown.shape)
    return Candidate(
        t=shown,
        a=shaped_action(menu.problem, a),
        u1=float(values[PRINCIPAL]),
        u2=float(values[AGENT]),
        end={Outcome.SOLVED: End.STATIONARY, Outcome.UNBOUNDED: End.RUNAWAY}.get(attempt.outcome, End.STALLED),
        history=History(torch.tensor([steps], device=a.device), a[None], shown.reshape(1, -1)),
        steps=steps,
        outcomes=menu.outcomes.x if isinstance(menu, ScheduleMenu) else None,
    )
