"""What the solver for scenarios and types hands to the judge."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contract_lab.forms.claims import Proposal
from contract_lab.forms.variants.plans import Plan
from contract_lab.forms.variants.population import Population


class Leaf(NamedTuple):
    """Multipliers on some rows of the relaxation, which bound u1 over every profile that the leaf holds."""

    rows: np.ndarray
    multipliers: np.ndarray
    is_infeasible: bool  # They are then to show that the rows cannot all hold.


class Branch(NamedTuple):
    member: int
    children: tuple[Branch | Leaf, ...]  # One for each of his options.


class Tree(NamedTuple):
    """A finished branch and bound, with the points at which the relaxation was cut."""

    root: Branch | Leaf
    cut_lanes: np.ndarray
    cut_points: np.ndarray


@dataclass(frozen=True, kw_only=True)
class VariantsProposal(Proposal):
    """One problem's answer. `a` and `t` are those of one variant."""

    population: Population
    cells: np.ndarray  # Of every variant who is served.
    plan: Plan  # The variants and the rivals that may bind.
    multipliers: np.ndarray  # Of that plan's rows. They are hints.
    serves_nobody: bool  # The answer is then the empty menu, and the fields above describe the best other one.
    tree: Tree | None
    searched: str
