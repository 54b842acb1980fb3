"""What an examiner is asked to do, and what it reports. It measures, and decides nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.solution import Solution, Statics
from contract_lab.model.expectations import Model

TIE = 10.0  # slacks within which another peak is reported as tied


class Look(NamedTuple):
    """One examination of some rows of a proposal, in plain torch."""

    rows: Tensor
    model: Model  # under the rule to integrate by
    independent: bool  # that rule is the judge's; an examiner with grids of its own must then change those too
    search: bool  # also look for distant actions and better contracts


@dataclass(frozen=True, kw_only=True)
class Findings:
    """One candidate as measured. A distance is relative to the size of the variables, and so has no units."""

    u1: float
    u2: float
    certificate: Certificate  # the ladder reads its stationarity, violation, gains and bound
    allowed: float  # the distance that counts as having arrived
    move: float  # distance to the optimum under this look's rule, leaving out flat directions
    u1_scale: float  # how much u1 changes over a distance of 1
    deviation_slack: float  # a gain to the agent too small to count
    gain_slack: float  # the same for the principal
    finite: bool = True
    agent_unbounded: bool = False
    principal_unbounded: bool = False
    indefinite: bool = False  # the action is not a peak
    singular: bool = False  # the peak is flat, and the solver's method needs it to be strict
    nearly_singular: bool = False  # explains a failure, and causes none
    cg_failed: bool = False
    unsettled: bool = False  # a second-order or one-sided test of the contract fails
    none_feasible: bool = True  # that is proved, or a search for a feasible contract converged and found none
    no_equilibrium: bool = False  # a search under this contract found none
    cause: str | None = None  # a remedy more exact than the status's own, should the answer fail
    notes: tuple[str, ...] = ()
    sensitivity: Callable[[str], Statics] | None = None
    record: Callable[..., Solution] = Solution  # builds the solution; a kind with more to report binds its own fields
