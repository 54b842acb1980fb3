"""What the examiners of the worst equilibrium share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable

from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.solution import Statics
from contract_lab.verify.findings import Findings

NEAR_THE_LIMIT = 1e-6  # of u1: how far a contract may fall short of a best value that none attains
LIMIT_NOTE = (
    "The best u1 is only a limit: at it a worse equilibrium appears. This contract stops just short, where that "
    "equilibrium is strictly gone, so rounding the contract may bring it back."
)
_THREATENED = (
    "The agents can still play an equilibrium that is worse for the principal than this one. Raise outer_steps, or "
    "narrow the contract's bounds."
)


def as_the_worst(found: Findings, others: Iterable[tuple[float, Tensor]], threatened: bool, is_limit: bool) -> Findings:
    """List the other equilibria, given as u1 and actions. If one is worse, the agents do not play the candidate."""
    listed = sorted(((float(u1), a.tolist()) for u1, a in others), reverse=True)
    certificate = dataclasses.replace(
        found.certificate,
        other_equilibria=[{"a": a, "u1": u1} for u1, a in listed],
        worst_u1=min([found.u1, *(u1 for u1, _ in listed)]),
        is_limit=is_limit and not threatened,
    )
    if threatened:
        certificate = dataclasses.replace(certificate, agent_stationarity=math.inf)
    return dataclasses.replace(
        found,
        certificate=certificate,
        cause=_THREATENED if threatened else found.cause,
        notes=found.notes + (LIMIT_NOTE,) * certificate.is_limit,
        sensitivity=found.sensitivity or _no_statics,
    )


def _no_statics(name: str) -> Statics:
    raise InputError(
        "statics", name, "a contract that guards against a worse equilibrium has none; sweep the parameter."
    )
