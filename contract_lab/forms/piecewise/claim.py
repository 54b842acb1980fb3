"""What the solver of a piecewise model hands to the judge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from contract_lab.forms.claims import Proposal
from contract_lab.forms.piecewise.pieces import Pieces


@dataclass(frozen=True, kw_only=True)
class PiecewiseProposal(Proposal):
    """Each point is a head and one response, which together name a piece."""

    pieces: Pieces
    points: np.ndarray
    peaks: list[np.ndarray]  # [any, n] actions from which a search for a deviation should climb too
    relaxed_u1: list[float]  # The most that his first-order conditions promised at a point that he does not obey.
    searched: str
