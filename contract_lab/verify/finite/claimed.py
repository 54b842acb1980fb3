"""Rebuild a claim about finitely many actions from the model, on the solver's outcomes and on the judge's."""

from __future__ import annotations

import torch

from contract_lab.forms.finite.claim import Attempts, ChoicesProposal
from contract_lab.forms.finite.menu import Menu, ScheduleMenu
from contract_lab.forms.finite.menus import menu_of
from contract_lab.forms.premises import Premise, menu_premise
from contract_lab.model.free_wage import FreeWage
from contract_lab.verify.findings import Look
from contract_lab.verify.grid_checks import allowed_on


def is_sampled(menu: Menu) -> bool:
    """Whether the menu's values are means of a sample, of which no bound is a proof."""
    return not isinstance(menu, ScheduleMenu) and menu.model.rule.kind == "sampling"


def premise_of(menu: Menu) -> Premise:
    return Premise("the noise is sampled", separable=False) if is_sampled(menu) else menu_premise(menu)


def solvers_menu(proposal: ChoicesProposal, look: Look) -> Menu:
    """The solver's menu, built afresh from the model, with a free wage at the outcomes where it was solved."""
    lane = int(proposal.lanes[0])
    if proposal.outcomes is None:
        return menu_of(look.model, lane)
    return ScheduleMenu(FreeWage(look.model, lane), proposal.outcomes)


def own_menu(proposal: ChoicesProposal, solved: Menu, look: Look) -> Menu:
    """The same menu with a free wage at the judge's own outcomes. The solver's kinks only say where to end panels."""
    if proposal.outcomes is None or not look.independent:
        return solved
    menu = menu_of(look.model, solved.lane, independent=True)
    assert isinstance(menu, ScheduleMenu)
    return menu if menu.outcomes.panels is None or proposal.schedules is None else proposal.schedules.fitted(menu)


def attempts_on(proposal: ChoicesProposal, menu: Menu) -> Attempts:
    """The solver's attempts, with any free wage evaluated at this menu's outcomes."""
    if proposal.schedules is None or not isinstance(menu, ScheduleMenu):
        return proposal.attempts
    return proposal.schedules.on(menu)


def allowed_distance(proposal: ChoicesProposal, menu: Menu) -> float:
    """The relative distance that counts as having arrived."""
    assignment = proposal.assignment
    return allowed_on(menu.outcomes, assignment) if isinstance(menu, ScheduleMenu) else assignment.settings.tolerance


def is_as_reported(proposal: ChoicesProposal, solved: Menu) -> bool:
    """Whether the contract that was measured is within the bounds, and is the one that the user will be shown."""
    claim, a = proposal.candidates[0], solved.actions[proposal.chosen]
    t = a.new_tensor(attempts_on(proposal, solved)[proposal.chosen].t)
    shown = solved.contracts(t[None]).flatten()
    shown = shown if isinstance(solved, ScheduleMenu) else solved.model.settle_one(a, shown, solved.params)
    same = torch.allclose(shown, claim.t.flatten(), rtol=1e-9, atol=0, equal_nan=True)
    return same and torch.equal(claim.a.flatten().to(a), a) and not (solved.bounds.clamp(t) - t).abs().gt(0).any()
