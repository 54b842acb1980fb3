"""A small problem together with the settings under which it is being solved."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from contract_lab.core.settings import Newton
from contract_lab.forms.dense.agent import affordable_scan
from contract_lab.kernels.oracle import Oracle

DEVIATION_PLACES = 4
LARGE_RULE, LEAST_SAVING = 1000, 4  # nodes at which they cost more than a step's own work, and times a scan's nodes
COARSE_SHARE = 32  # a coarse scan has this many times fewer points than a fine one, and never fewer than this


@dataclass(frozen=True)
class Task:
    oracle: Oracle
    settings: Newton
    agent_climbs: bool = True  # back to his peak after each step; if not, only the incentive rows hold him
    last_answers: tuple[Tensor, Tensor] | None = None  # a and t in each lane, at nearby parameters

    @property
    def agent_responds(self) -> bool:
        """Whether the action follows the contract, as opposed to being a target."""
        return self.oracle.batch.target is None

    @property
    def deviation_places(self) -> int:
        """Carried by each run: a few, and in a game one for each agent besides."""
        return DEVIATION_PLACES + self.oracle.model.players - 1

    def with_settings(self, **changes: Any) -> Task:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def roughly(self) -> Task:
        """The same under the scans' rule, if that saves much; otherwise this very task."""
        rough = self.oracle.for_scans()
        saves = self.oracle.nodes.shape[1] >= max(LARGE_RULE, LEAST_SAVING * rough.nodes.shape[1])
        return dataclasses.replace(self, oracle=rough) if saves else self

    def scan_points(self, fine: bool) -> int:
        """Actions scanned for one agent under one contract."""
        points = affordable_scan(self.oracle, self.settings.action_scan)
        return max(COARSE_SHARE, points if fine else points // COARSE_SHARE)
