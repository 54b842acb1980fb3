"""The one ladder of rules: the first that a candidate breaks names its status."""

from __future__ import annotations

import math
from typing import NamedTuple

from contract_lab.core.status import Status
from contract_lab.forms.claims import End
from contract_lab.verify.findings import Findings


class CrossChecks(NamedTuple):
    """What the judge found without the examiner."""

    invalid_noise: bool = False
    divergent: bool = False  # an expectation does not exist
    rules_disagree: bool = False  # beyond the tolerance, with each other or with the law's own moments
    kernel_disagrees: bool = False


def status_of(found: Findings, end: End, cross: CrossChecks) -> Status:
    """The status of a candidate. Each test is written so that a NaN in a measure that is needed fails it."""
    evidence, spent = found.certificate, end == End.BUDGET
    feasible = evidence.constraint_violation <= found.allowed
    settled = evidence.agent_stationarity <= found.allowed
    # A bound is a proof on its own. One that the candidate passes is no bound.
    proved = math.isfinite(evidence.upper_bound) and abs(evidence.upper_bound - found.u1) <= found.gain_slack
    stationary = proved or (evidence.principal_stationarity <= found.allowed and not found.unsettled)
    arrived = stationary and feasible and settled
    deviates = evidence.deviation_gain > found.deviation_slack
    tempted = evidence.contract_gain > found.gain_slack
    rungs = (
        (Status.UNBOUNDED_AGENT, found.agent_unbounded or end == End.AGENT_RUNAWAY),
        (Status.INVALID_NOISE, cross.invalid_noise),
        (Status.NO_EQUILIBRIUM, found.no_equilibrium and deviates and not cross.divergent),
        (Status.NON_FINITE, not found.finite or end == End.NON_FINITE),
        (Status.UNBOUNDED_PRINCIPAL, found.principal_unbounded or end == End.RUNAWAY),
        (Status.INTEGRATION_ERROR, cross.divergent),
        (Status.NO_EQUILIBRIUM, found.no_equilibrium and (tempted or not (settled and feasible))),
        (Status.INFEASIBLE, not feasible and found.none_feasible and not spent),
        (Status.AGENT_DEVIATES, deviates and (settled or not spent)),
        (Status.INDEFINITE_HESSIAN, found.indefinite and settled),
        (Status.CG_BREAKDOWN, found.cg_failed),
        (Status.SINGULAR_HESSIAN, found.singular and settled),
        (Status.BUDGET_SPENT, not arrived and spent),
        (Status.SINGULAR_HESSIAN, not arrived and found.nearly_singular),
        (Status.STALLED, not arrived),
        (Status.INTEGRATION_ERROR, cross.rules_disagree),
        (Status.LOCAL_OPTIMUM, tempted),
        (Status.ERROR, cross.kernel_disagrees),
    )
    return next((status for status, broken in rungs if broken), Status.CONVERGED)
