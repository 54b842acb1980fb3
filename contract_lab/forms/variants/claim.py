"""What the solver for scenarios and types hands to the judge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from contract_lab.forms.claims import Proposal
from contract_lab.forms.variants.plans import Plan
from contract_lab.forms.variants.population import Population


@dataclass(frozen=True, kw_only=True)
class VariantsProposal(Proposal):
    """One problem's answer. `a` and `t` are those of one variant."""

    population: Population
    cells: np.ndarray  # Of every variant who is served.
    plan: Plan  # The variants and the rivals that may bind.
    multipliers: np.ndarray  # Of that plan's rows. They are hints.
    serves_nobody: bool  # The answer is then the empty menu, and the fields above describe the best other one.
    searched: str
