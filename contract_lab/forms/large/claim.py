"""What a solver claims of a large problem: a point, the rows that bind there, and their multipliers."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from contract_lab.forms.claims import Proposal
from contract_lab.forms.large.lane import Roots


@dataclass(frozen=True, kw_only=True)
class LargeProposal(Proposal):
    """One lane's candidate. The judge takes all of this as hints, and a wrong one can only make it fail."""

    roots: Roots  # The coordinates in which the fields below are given.
    multipliers: Tensor  # [rows] Of the constraints, then the deviations, then the pins.
    deviations: tuple[Tensor, ...]  # Each is [n]: another peak of the agent's utility, which it must not prefer.
    pins: Tensor | None  # [n] 1 for an action held on its upper bound, -1 on its lower, and 0 for a free one.
    adjoint: Tensor | None  # [n] The multipliers of the agent's conditions.
    searched: str  # What was looked at, for the certificate.
