"""What a solver hands to the judge: points, multipliers and how it stopped."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from contract_lab.core.settings import Integration, Newton
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.forms.large.lane import Programs
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import Model


class End(IntEnum):
    """Why a solver stopped. It helps the judge to name a failure, and is never taken as evidence of success."""

    BUDGET = 0
    STATIONARY = 1
    STALLED = 2
    RUNAWAY = 3  # the contract grew without limit
    NON_FINITE = 4
    AGENT_RUNAWAY = 5  # under every contract tried
    OVERTAKEN = 6  # set aside, since another run had ended higher than this one was likely to get
    STUCK_ON_KINK = 7  # the agent's peak is on a kink that the method cannot follow


@dataclass
class WarmStart:
    """What a solver may take over from the last solve of the same problem. It adds a start, and replaces none."""

    answers: tuple[Tensor, Tensor] | None = None  # a [lanes, n] and t [lanes, m]
    # A solver leaves here what it has compiled.
    oracle: Oracle | None = None
    programs: Programs | None = None


@dataclass(frozen=True)
class Assignment:
    """A batch to solve, with the settings under which its answers are judged."""

    model: Model
    settings: Newton
    crn: Integration
    warm: WarmStart | None = None


class Kernel(NamedTuple):
    """Generated code on which a solver relied, for the judge to hold against plain torch."""

    model: Model  # under the rule that the code integrates by
    # (lanes, a, t) -> the leading outputs [points, k], if it computes them, and their gradients [points, k, n + m]
    first_order: Callable[[Tensor, Tensor, Tensor], tuple[Tensor | None, Tensor]]
    has_eager_twin: bool = True  # Whether the solver can do the same work in plain torch.


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One lane's answer, as it will be reported."""

    t: Tensor
    a: Tensor
    u1: float  # as the solver worked them out
    u2: float
    end: End
    history: History
    steps: int
    local_optima: tuple[LocalOptimum, ...] = ()
    outcomes: Tensor | None = None
    advice: str | None = None  # the remedy, should the answer prove to be no optimum
    notes: tuple[str, ...] = ()
    best_other: float = -math.inf  # u1 under the best other contract that the search met, which can only condemn


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """Candidates for some lanes of a batch. Each solver's subclass adds its multipliers."""

    assignment: Assignment
    lanes: Tensor  # [rows]
    a: Tensor  # [rows, n]
    t: Tensor  # [rows, m] as the model's functions take it: not settled, and one typical wage of a free schedule
    candidates: list[Candidate]
    kernel: Kernel | None = None
    protocol: Model | None = None  # the paper's solver ran on this; its held-out sample gives the reported utilities

    @property
    def kernel_contract(self) -> Tensor:
        """`t` as the kernel takes it."""
        return self.t
