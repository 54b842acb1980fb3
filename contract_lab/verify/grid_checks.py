"""What the judge asks of a grid of outcomes."""

from __future__ import annotations

from torch import Tensor

from contract_lab.forms.claims import Assignment
from contract_lab.model.outcome_grids import Outcomes


def mass_lost(total_mass: Tensor) -> float:
    """The most by which the grid misses some action's total chance of 1."""
    return float((total_mass - 1).abs().nan_to_num(1.0).max())


def allowed_on(outcomes: Outcomes, assignment: Assignment) -> float:
    """A product of rules follows a kink along one signal only, so several are held to a tenth of crn.tolerance."""
    several = outcomes.panels is not None and outcomes.signals > 1
    return max(assignment.settings.tolerance, several * assignment.crn.tolerance / 10)
