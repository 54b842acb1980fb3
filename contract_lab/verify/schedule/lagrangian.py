"""A free schedule's Lagrangian, outcome by outcome, from the user's own functions. It assumes nothing of their form."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.schedule import FIRST_DEVIATION, FIRST_ORDER, PARTICIPATION
from contract_lab.model.free_wage import FreeWage, rate_of
from contract_lab.model.outcome_grids import Outcomes
from contract_lab.model.wage_tables import over_lanes

LARGEST_LOG_RATIO = 300.0  # of a deviation's chance of an outcome to the action's own


class Lagrangian:
    """The Lagrangians of some lanes, whose grids are of one size. Use it where gradients are enabled.

    `actions` [lanes, 1 + deviations] holds the action and then the deviations, and carries a derivative. The
    multipliers y are [lanes, 2 + deviations].
    """

    def __init__(self, lanes: Sequence[FreeWage], outcomes: Sequence[Outcomes], actions: Tensor, y: Tensor) -> None:
        self.lanes, self.actions, self.y = lanes, actions, y
        self.x, log_weight = stacked(lanes[0], outcomes)
        log_mass = (over_lanes(lanes, FreeWage.log_density, actions, self.x) + log_weight[:, None]).log_softmax(2)
        unit = torch.maximum(log_mass[:, 0], log_mass.amax(1) - LARGEST_LOG_RATIO).detach()
        self.unit, self.shares = unit.exp(), (log_mass - unit[:, None]).exp()  # their product is each action's mass
        self.score = rate_of(log_mass, actions, create_graph=True)[:, 0]

    def parts(self, wages: Tensor, create_graph: bool = False) -> tuple[list[Tensor], Tensor]:
        """In units of `unit`, the parts that sum to each outcome's term; the first is the principal's utility. With
        them, the agent's utility of each wage. Like `wages`, each is [trials, lanes, outcomes]."""
        y, own = self.y.T[..., None], self.shares[:, 0]
        actions = self.actions.clone()  # the wages may depend on the original, and stay put in this slope
        agent, principal = (
            self._utility(FreeWage.agent, actions, wages),
            self._utility(FreeWage.principal, self.actions[:, :1], wages),
        )
        marginal = rate_of(agent[0], actions, create_graph)
        level, first_order = (y[PARTICIPATION] + y[FIRST_DEVIATION:].sum(0)) * own, y[FIRST_ORDER] * own
        others = -y[FIRST_DEVIATION:] * self.shares[:, 1:].movedim(1, 0)
        parts = [own * principal[0], level * agent[0], first_order * (self.score * agent[0] + marginal)]
        return [*parts, *(others[:, None] * agent[1:])], agent[0]

    @property
    def constant(self) -> Tensor:
        """[lanes]."""
        reservations = [lane.tensor(0.0) if lane.reservation is None else lane.reservation for lane in self.lanes]
        return -self.y[:, PARTICIPATION] * torch.stack(reservations)

    def _utility(self, function: Callable[..., Tensor], actions: Tensor, wages: Tensor) -> Tensor:
        """[actions, trials, lanes, outcomes]."""
        found = over_lanes(
            self.lanes, function, actions, wages.movedim(1, 0).flatten(1), torch.cat([self.x] * len(wages), 1)
        )
        return found.unflatten(2, (len(wages), -1)).movedim(0, 2)


def stacked(wage: FreeWage, outcomes: Sequence[Outcomes]) -> tuple[Tensor, Tensor]:
    """The outcomes and log weights of grids of one size, with a row for each."""
    return torch.stack([grid.x for grid in outcomes]), wage.tensor(np.stack([grid.log_weight for grid in outcomes]))
