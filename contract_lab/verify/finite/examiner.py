"""Examine a contract for finitely many actions: every deviation and constraint, and then a proof or a search."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from contract_lab.core.choice_solution import ChoiceSolution
from contract_lab.core.solution import Statics
from contract_lab.forms.finite.claim import ChoicesProposal
from contract_lab.forms.finite.menu import Menu, ScheduleMenu
from contract_lab.forms.finite.profiles import ProfileMenu
from contract_lab.forms.premises import Premise
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.finite.bounds import Bound, dual_bounds
from contract_lab.verify.finite.claimed import (
    allowed_distance,
    attempts_on,
    is_as_reported,
    is_sampled,
    own_menu,
    premise_of,
    solvers_menu,
)
from contract_lab.verify.finite.equilibria import with_other_profiles
from contract_lab.verify.finite.implementations import cause_of_infeasibility, every_action, implementation
from contract_lab.verify.finite.measures import agent_certificate, measure, worst_deviation
from contract_lab.verify.finite.optimality import amended, with_duals, with_search
from contract_lab.verify.finite.statics import Sensitivity
from contract_lab.verify.finite.stationarity import examine_locally, smooth_near
from contract_lab.verify.grid_checks import mass_lost

_NO_DUAL = "This answer comes from a search, and has no proof: no multipliers were found whose bound on u1 it attains."


@np.errstate(all="ignore")
def examine_choices(proposal: ChoicesProposal, look: Look) -> list[Findings]:
    solved, action, claim = solvers_menu(proposal, look), proposal.chosen, proposal.candidates[0]
    menu = own_menu(proposal, solved, look)
    attempts, allowed = attempts_on(proposal, menu), allowed_distance(proposal, menu)
    attempt = attempts[action]
    t = menu.actions.new_tensor(attempt.t)
    measured = measure(menu, action, t, allowed)
    u1, premise = measured.value(PRINCIPAL), premise_of(menu)
    by_duality = proposal.method != "search" and not is_sampled(menu)
    bounds = dict.fromkeys(menu.asked, Bound()) | (dual_bounds(menu, premise, attempts) if by_duality else {})
    considered = {x: implementation(menu, x, attempts[x], bounds[x]) for x in attempts}
    found = Findings(
        u1=u1,
        u2=measured.value(AGENT),
        certificate=agent_certificate(menu, measured, attempt, allowed),
        allowed=allowed,
        move=0.0,
        u1_scale=measured.u1_scale,
        deviation_slack=worst_deviation(measured)[1],
        gain_slack=allowed / 10 * measured.u1_scale + bounds[action].rounding + ROUNDING * abs(u1),
        finite=bool(measured.values[action].isfinite().all() and not measured.values.isnan().any()),
        none_feasible=all(
            x in attempts and attempts[x].outcome == Outcome.INFEASIBLE and (bound.value < 0 or not by_duality)
            for x, bound in bounds.items()
        ),
        cause=cause_of_infeasibility(menu, attempts, considered[action]),
        notes=premise.notes or (() if by_duality else (_NO_DUAL,)),
        sensitivity=_sensitivity(proposal, solved, premise, allowed),
        record=functools.partial(
            ChoiceSolution,
            chosen=dataclasses.replace(considered[action], t=claim.t),
            considered=tuple(considered.values()),
            solve_all=functools.partial(every_action, proposal),
        ),
    )
    if not is_as_reported(proposal, solved) or action not in menu.asked:
        return [amended(found, constraint_violation=math.inf)]
    found = (
        with_duals(found, proposal, solved, bounds, look)
        if by_duality
        else with_search(found, proposal, menu, premise, measured, look)
    )
    if isinstance(menu, ProfileMenu):
        found = with_other_profiles(found, menu, measured.values, action, float(measured.allowance.max()))
    if isinstance(menu, ScheduleMenu) and (lost := mass_lost(menu.total_mass)) > allowed:
        found = dataclasses.replace(found, move=lost)
    return [found]


def _sensitivity(proposal: ChoicesProposal, menu: Menu, premise: Premise, allowed: float) -> Callable[[str], Statics]:
    def statics(name: str) -> Statics:
        action, attempt = proposal.chosen, proposal.attempts[proposal.chosen]
        smooth, t, y = menu, menu.actions.new_tensor(attempt.t), attempt.y
        if not premise.separable:
            smooth, t, y = smooth_near(menu, menu.requirements(action), t, y)
        if smooth is not menu:
            y = examine_locally(smooth, smooth.requirements(action), t, y, allowed).y
        binding = (y != 0) | (np.abs(measure(smooth, action, t, allowed).misses) <= 1)
        return Sensitivity(smooth, action, t, y, binding, premise.separable)(name)

    return statics
