"""A free schedule on finite outcomes as plain tables, for the methods that need nothing else."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError
from contract_lab.model.expectations import AGENT, Model
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.menu import ScheduleMenu
from contract_lab.model.outcome_grids import Fineness
from contract_lab.solvers.choices.route import schedule_menu
from contract_lab.solvers.choices.separable import AGREEMENT, convex_programs
from contract_lab.solvers.convex.wage_curve import WageCurve


class Stage(NamedTuple):
    """Under action i and wages w: u1 = revenue[i] - price * chances[i] @ w, and u2 = chances[i] @ u(w) - cost[i]."""

    chances: np.ndarray  # [actions, outcomes]
    revenue: np.ndarray  # [actions] expected
    price: float
    cost: np.ndarray  # [actions], 0 for the first: u(w) is the agent's utility under that one
    curve: WageCurve  # w and u(w) from 1 / u'(w); `curve.knots` lists all three, from the floor to the cap
    menu: ScheduleMenu  # the user's own functions, the outcomes, the bounds and the reservation utility

    def utility(self, wages: Tensor) -> Tensor:
        """u(w) of flat wages, by the user's own function."""
        x = self.menu.outcomes.x[:1]
        return self.menu.wage.agent(self.menu.actions[:1], wages, x.expand(len(wages), *x.shape[1:]))[0]


def stage_tables(model: Model, lane: int, key: str = "stage") -> Stage:
    """Refuses, under `key`, a model that does not have this form."""
    problem = model.batch.problems[lane]
    if not (isinstance(problem.action_box, Choices) and problem.free_schedule):
        raise InputError(key, type(problem).__name__, "give a Problem with cl.Choices and free_schedule=True.")
    menu = schedule_menu(FreeWage(model, lane), Fineness(), True)
    if not menu.outcomes.complete or menu.constraints:
        raise InputError(key, type(problem).__name__, "give finite noise, and no constraint but participation.")
    with np.errstate(all="ignore"):
        programs = convex_programs(menu)
    chances = menu.mass.cpu().numpy()
    if programs is not None and programs.form.risk_neutral:
        price, additive = (
            float(programs.prices[0].sum()),
            np.abs(programs.weights[:, AGENT] - chances).max() <= AGREEMENT,
        )
        if additive and np.abs(programs.prices / price - chances).max() <= AGREEMENT:
            return Stage(chances, programs.revenues, price, -programs.constants[:, AGENT], programs.curve, menu)
    cure = "give a risk-neutral principal, and an agent with a strictly concave u(wage) less a cost of the action."
    raise InputError(key, type(problem).__name__, cure)
