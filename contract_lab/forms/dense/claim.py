"""What a solver claims of a small problem or a small game: points, multipliers, and the rows that it met."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from contract_lab.forms.claims import Proposal
from contract_lab.forms.dense.expansion import Point


@dataclass(frozen=True, kw_only=True)
class DenseProposal(Proposal):
    point: Point  # of each row, with the deviations and the kinks that limit it
    multipliers: Tensor  # [rows, D + p] of the bounds and then the rows, positive at a lower limit; only signs are read
    peaks: Tensor  # [rows, places, n] of the agent's utility, from the solver's fine scan; NaN in an empty place
    relaxation_gains: Tensor  # [rows] ignoring the agent's distant peaks promised more
    searched: str


@dataclass(frozen=True, kw_only=True)
class SmallGameProposal(Proposal):
    with_beliefs: DenseProposal  # the same answers, to the problem of one agent whose contract ends in the beliefs
    equilibria: list[Tensor]  # for each row, the profiles [k, n] that a search under its contract found

    @property
    def kernel_contract(self) -> Tensor:
        return self.with_beliefs.t
