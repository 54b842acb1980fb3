"""The principal's utility at another action that the agent likes as much, under the same contract."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from contract_lab.forms.large.agent import Deviation
from contract_lab.forms.large.program import PrincipalAt
from contract_lab.model.expectations import FIRST_CONSTRAINT, PRINCIPAL


def value_at_tie(at: PrincipalAt, deviation: Deviation) -> float:
    """u1 at another peak that the agent likes as much, since a tie goes the principal's way."""
    lane = at.stage.lane
    if lane.target is not None or deviation.agent is not None or not abs(deviation.gain) <= deviation.slack:
        return -math.inf
    return value_if_allowed(at, deviation.a, deviation.slack)


def value_if_allowed(at: PrincipalAt, a: Tensor, slack: float) -> float:
    """u1 at another action under the same contract, if that meets the constraints as well as the present one."""
    lane = at.stage.lane
    values = lane.outputs(a, at.contract).values
    rows, here = values[FIRST_CONSTRAINT:], at.rows[: len(lane.model.equalities)]
    missed = torch.where(at.equal[: len(rows)], rows.abs(), -rows)
    return float(values[PRINCIPAL]) if (missed <= here.abs() + slack).all() else -math.inf
