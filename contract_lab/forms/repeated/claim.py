"""What a solver claims of a repeated problem: a policy, and the multipliers that bound every other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contract_lab.core.promises import Ceiling, Plans, Promises
from contract_lab.forms.claims import Proposal


class Proof(NamedTuple):
    """One date's multipliers."""

    ceiling: Ceiling
    wage: np.ndarray  # [points] the best at each multiplier on the promise
    mu: np.ndarray  # [points, actions, deviations]
    allowed: Promises  # for an endless horizon: the next promises over which the ceiling is claimed


@dataclass(frozen=True, kw_only=True)
class RepeatedProposal(Proposal):
    """The claim for one lane."""

    plans: list[Plans]  # by date; one if the horizon is endless, and none if no contract was found
    # By date, and then one for the date after the last. An endless horizon has one, or a descent to no contract.
    proofs: list[Proof]
    beaten_by: dict[int, np.ndarray]  # the actions that no contract implements, each with the mix that shows it
