"""From a model with finitely many actions to candidates."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.domains import Choices
from contract_lab.core.monitor import Monitor
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History
from contract_lab.forms.premises import menu_premise
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model, shaped_action
from contract_lab.model.free_wage import FreeWage, refusal
from contract_lab.model.menu import Menu, ScheduleMenu
from contract_lab.model.outcome_grids import NO_KINKS, Fineness, Outcomes, cover
from contract_lab.solvers.choices.affine import LinearPrograms
from contract_lab.solvers.choices.multistart import Searches
from contract_lab.solvers.choices.programs import Attempt, Programs, best_of, carried_over, try_actions
from contract_lab.solvers.choices.separable import ConvexPrograms, convex_programs
from contract_lab.solvers.convex.kinks import kinks_of, kinks_settled
from contract_lab.solvers.convex.linear import Outcome
from contract_lab.solvers.proposal import Assignment, Candidate, End, Proposal

MenuMaker = Callable[[Model, int, bool], Menu]  # (model, lane, incentives)
REGRIDDINGS = 6  # each finds the kinks of a schedule to a few more digits
CLOSE = 1e-2  # of its pay: an action that trails by less may lead once the grid follows its own kinks
MAX_SEARCHED_WAGES = 256
_UNFINISHED = (
    "The search found a contract but could not finish it. If a utility has a kink in the contract, such as a "
    "reference wage, smooth it with softplus; otherwise raise starts and contract_scan."
)
_NOT_CONVEX = (
    "on more than a few outcomes, a free schedule needs an agent whose utility is a smooth and strictly concave "
    "function of the wage, less or times a cost of the action; a principal whose utility is concave and falls with "
    "the wage; and no constraint on the wage but participation."
)


@dataclass(frozen=True, kw_only=True)
class ChoicesProposal(Proposal):
    """Of one lane."""

    programs: Programs
    attempts: dict[int, Attempt]  # by action: the target, or all of them
    chosen: int
    make_menu: MenuMaker = Menu

    def fitted(self, menu: ScheduleMenu) -> ScheduleMenu:
        """Another grid's menu, with panels that end at the kinks of the chosen schedule."""
        base, attempt = menu.outcomes, {self.chosen: self.attempts[self.chosen]}
        for _ in range(3):
            programs, moved = _moved(self.programs, attempt, menu)
            dual = programs.dual_at(self.chosen, moved[self.chosen].y)
            menu = ScheduleMenu(menu.wage, base.split(kinks_of(menu.outcomes, dual.indices, dual.pay)), menu.incentives)
        return menu

    def on(self, menu: Menu, attempts: dict[int, Attempt]) -> dict[int, Attempt]:
        """The same attempts as schedules on another menu's outcomes."""
        if not isinstance(menu, ScheduleMenu) or menu.outcomes.complete:
            return attempts
        return _moved(self.programs, attempts, menu)[1]


def propose(assignment: Assignment, monitor: Monitor, make_menu: MenuMaker = Menu) -> Iterator[ChoicesProposal]:
    model, count = assignment.model, len(assignment.model.batch)
    model.announce(monitor)
    for lane in range(count):
        with np.errstate(all="ignore"):
            if model.problem.free_schedule:
                fineness = Fineness(model.rule.level)
                menu: Menu = schedule_menu(FreeWage(model, lane), fineness, assignment.incentives)
            else:
                menu = make_menu(model, lane, assignment.incentives)
            proposal = _solve_lane(assignment, menu, make_menu, lambda x: monitor.progress((lane + x) / count))  # noqa: B023
        yield proposal
        monitor.progress((lane + 1) / count)


def schedule_menu(wage: FreeWage, fineness: Fineness, incentives: bool) -> ScheduleMenu:
    choices = wage.problem.action_box
    assert isinstance(choices, Choices)
    outcomes = cover(wage, wage.tensor(choices.values.copy()).reshape(choices.count, -1), fineness)
    if not outcomes.complete and not math.isfinite(wage.floor):
        raise refusal(
            "a free schedule needs a lowest wage: ever harsher fines on ever rarer outcomes leave no optimum."
        )
    return ScheduleMenu(wage, outcomes, incentives)


def programs_for(menu: Menu, settings: Newton) -> Programs:
    """The strongest method that the model's form allows."""
    premise = menu_premise(menu)
    on_a_grid = isinstance(menu, ScheduleMenu) and not menu.outcomes.complete
    searchable = not (on_a_grid or (isinstance(menu, ScheduleMenu) and len(menu.outcomes.x) > MAX_SEARCHED_WAGES))
    if premise.affine and not on_a_grid and menu.table(menu.some_contract[None]).isfinite().all():
        return LinearPrograms(menu)
    may_be_convex = premise.separable and not premise.affine and not (premise.irregular and searchable)
    if may_be_convex and (programs := convex_programs(menu)) is not None:
        return programs
    if not searchable:
        raise refusal(_NOT_CONVEX)
    return Searches(menu, settings, premise.landmarks)


def _solve_lane(
    assignment: Assignment, menu: Menu, make_menu: MenuMaker, progress: Callable[[float], None]
) -> ChoicesProposal:
    programs = programs_for(menu, assignment.settings)
    attempts = try_actions(programs, range(len(menu.actions)) if menu.target is None else [menu.target], True, progress)
    chosen = best_of(attempts)
    if attempts[chosen].outcome == Outcome.SOLVED and isinstance(menu, ScheduleMenu) and menu.outcomes.panels:
        margin = CLOSE * menu.expected_pay(chosen, menu.wage.tensor(attempts[chosen].t) - menu.wage.floor)
        close = [action for action in attempts if attempts[action].bound >= attempts[chosen].bound - margin]
        fitted = {action: fit_grid(programs, action, attempts[action]) for action in close}
        chosen = best_of({action: attempt for action, (_, attempt) in fitted.items()})
        attempts |= {x: _moved(own, {x: attempt}, menu)[1][x] for x, (own, attempt) in fitted.items()}
        attempts = _moved(programs, attempts, fitted[chosen][0].menu)[1]
        programs, attempts[chosen] = fitted[chosen]
    candidate, lanes = _candidate(programs.menu, chosen, attempts), menu.model.batch.lanes[[menu.lane]]
    if programs.method == "search" and attempts[chosen].outcome == Outcome.SOLVED:
        candidate = replace(candidate, advice=_UNFINISHED)
    t = menu.actions.new_tensor(attempts[chosen].t)[None]
    return ChoicesProposal(
        assignment=assignment,
        lanes=lanes,
        a=menu.actions[[chosen]],
        t=menu.some_contract[None, :1] if isinstance(menu, ScheduleMenu) else menu.contracts(t).flatten(1),
        candidates=[candidate],
        programs=programs,
        attempts=attempts,
        chosen=chosen,
        make_menu=make_menu,
    )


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
        programs, moved = _moved(programs, {action: attempt}, ScheduleMenu(base.wage, outcomes, base.incentives))
        attempt = moved[action]
    return programs, attempt


def _moved(old: Programs, attempts: dict[int, Attempt], menu: Menu) -> tuple[ConvexPrograms, dict[int, Attempt]]:
    """The multipliers give the wage at any outcome."""
    assert isinstance(old, ConvexPrograms)
    programs, moved = ConvexPrograms(menu, old.form), {}
    for action, attempt in attempts.items():
        y = carried_over(old.menu, menu.requirements(action), (action, attempt))
        with np.errstate(all="ignore"):
            moved[action] = attempt._replace(t=programs.dual_at(action, y).pay.wage, y=y)
    return programs, moved


def _candidate(menu: Menu, chosen: int, attempts: dict[int, Attempt]) -> Candidate:
    attempt, a = attempts[chosen], menu.actions[chosen]
    t: Tensor = a.new_tensor(attempt.t)
    values, shown = menu.values(menu.everyone[[chosen]], t[None])[0], menu.contracts(t[None])[0]
    if not isinstance(menu, ScheduleMenu):
        shown = menu.model.settle_one(a, shown.flatten(), menu.params).reshape(shown.shape)
    steps = sum(x.outcome != Outcome.BEATEN for x in attempts.values())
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
