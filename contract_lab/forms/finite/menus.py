"""The menu that suits a model."""

from __future__ import annotations

import math

from contract_lab.core.domains import Choices
from contract_lab.forms.finite.menu import Menu, ScheduleMenu
from contract_lab.forms.finite.profiles import ProfileMenu
from contract_lab.model.expectations import Model
from contract_lab.model.free_wage import FreeWage, refusal
from contract_lab.model.games import GameModel
from contract_lab.model.outcome_grids import Fineness, cover


def menu_of(model: Model, lane: int, independent: bool = False) -> Menu:
    """A free wage on continuous outcomes gets a grid, which is the judge's own if it is `independent`."""
    if not model.problem.free_schedule:
        return (ProfileMenu if isinstance(model, GameModel) else Menu)(model, lane)
    wage = FreeWage(model, lane)
    choices = wage.problem.action_box
    assert isinstance(choices, Choices)
    actions = wage.tensor(choices.values.copy()).reshape(choices.count, -1)
    outcomes = cover(wage, actions, Fineness(model.rule.level, independent))
    if not outcomes.complete and not math.isfinite(wage.floor):
        cure = "a free schedule needs a lowest wage: ever harsher fines on ever rarer outcomes leave no optimum."
        raise refusal(cure)
    return ScheduleMenu(wage, outcomes)
