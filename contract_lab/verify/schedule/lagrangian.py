"""A free schedule's Lagrangian, outcome by outcome, from the user's own functions. It assumes nothing of their form."""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.forms.schedule import FIRST_DEVIATION, FIRST_ORDER, PARTICIPATION
from contract_lab.model.free_wage import FreeWage, rate_of
from contract_lab.model.outcome_grids import Outcomes

LARGEST_LOG_RATIO = 300.0  # of a deviation's chance of an outcome to the action's own


class Lagrangian:
    """The Lagrangian under multipliers y. Use it where gradients are enabled.

    `actions` holds the action and then the deviations, and carries a derivative.
    """

    def __init__(self, wage: FreeWage, outcomes: Outcomes, actions: Tensor, y: Tensor) -> None:
        self.wage, self.x, self.actions, self.y = wage, outcomes.x, actions, y
        log_mass = (wage.log_density(actions, outcomes.x) + wage.tensor(outcomes.log_weight)).log_softmax(1)
        unit = torch.maximum(log_mass[0], log_mass.amax(0) - LARGEST_LOG_RATIO).detach()
        self.unit, self.shares = unit.exp(), (log_mass - unit).exp()  # their product is each action's mass
        self.score = rate_of(log_mass, actions, create_graph=True)[0]

    def parts(self, wages: Tensor, create_graph: bool = False) -> tuple[Tensor, Tensor]:
        """[3 + deviations, trials, outcomes] in units of `unit`, which sum to each outcome's term; the first is the
        principal's utility. With them, the agent's utility of each wage. `wages` is [trials, outcomes]."""
        x, y, own = torch.cat([self.x] * len(wages)), self.y, self.shares[0]
        actions = self.actions.clone()  # the wages may depend on the original, and stay put in this slope
        agent = self.wage.agent(actions, wages.flatten(), x)
        marginal = rate_of(agent, actions, create_graph)[0].view_as(wages)
        principal = self.wage.principal(self.actions[:1], wages.flatten(), x).view_as(wages)
        agent = agent.unflatten(1, wages.shape)
        level = y[PARTICIPATION] + y[FIRST_DEVIATION:].sum()
        first = torch.stack([principal, level * agent[0], y[FIRST_ORDER] * (self.score * agent[0] + marginal)]) * own
        return torch.cat([first, -(y[FIRST_DEVIATION:, None] * self.shares[1:])[:, None] * agent[1:]]), agent[0]

    @property
    def constant(self) -> Tensor:
        reservation = self.wage.reservation
        return -self.y[PARTICIPATION] * (0.0 if reservation is None else reservation)
