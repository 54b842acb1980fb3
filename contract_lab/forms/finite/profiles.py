"""A game in which each agent has finitely many actions, as a menu of profiles."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.game import Profiles
from contract_lab.forms.finite.menu import NOBODY, Menu, Requirements
from contract_lab.model.expectations import FIRST_CONSTRAINT, map_rows
from contract_lab.model.games import EACH_AGENT
from contract_lab.model.precision import model_context


class ProfileMenu(Menu):
    """After a menu's own columns come the agents' utilities. A deviation is one agent's, and counts in that column."""

    choices: Profiles

    @property
    def first_agent(self) -> int:
        return FIRST_CONSTRAINT + len(self.constraints)

    def blocks(self, actions: Tensor, t: Tensor) -> list[Tensor]:
        def each(a: Tensor, t: Tensor) -> Tensor:
            return self.model.expectations(a, t, self.params, self._nodes, EACH_AGENT)

        with model_context(t.device):
            utilities = map_rows(each, self.model.maps_points, self.actions[actions], self.contracts(t).flatten(1))
        return [*super().blocks(actions, t), utilities]

    def requirements(self, action: int) -> Requirements:
        movers, others = self.choices.deviations(action)
        movers, others = movers[self.is_open[others]], others[self.is_open[others]]
        taking_part = np.arange(0 if self.reservation is None else len(self.choices.each))
        column = np.concatenate([self.first_agent + movers, self._constraint_columns, self.first_agent + taking_part])
        other = np.append(others, np.full(len(column) - len(others), NOBODY))
        least = self.actions.new_zeros(len(column) - len(taking_part))
        if self.reservation is not None:
            least = torch.cat([least, self.reservation.expand(len(taking_part))])
        equal = [False] * len(others) + [equal for _, equal in self.constraints] + [False] * len(taking_part)
        return Requirements(action, column.astype(int), other, least, np.array(equal, bool))

    def mover(self, rows: Requirements, row: int) -> int:
        return int(rows.column[row]) - self.first_agent

    def row_name(self, rows: Requirements, row: int) -> str:
        agent = self.mover(rows, row)
        return f"participation[{agent}]" if agent >= 0 and rows.other[row] == NOBODY else super().row_name(rows, row)
