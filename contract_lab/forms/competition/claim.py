"""What a solver claims of a competition."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from contract_lab.forms.claims import Proposal


@dataclass(frozen=True, kw_only=True)
class CompetitionProposal(Proposal):
    """The claim for one lane."""

    multipliers: Tensor  # [1, principals * constraints]
    others: list[tuple[Tensor, Tensor]]  # the actions and contracts of other equilibria
    none_found: bool  # so the candidate is only the point at which the principals were least tempted
    searched: str
