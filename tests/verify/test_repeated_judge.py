"""Faults planted in the solver of repeated contracts, for the judge to catch."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import model_of
from repeated_models import stage

import contract_lab as cl
from contract_lab.core.monitor import Monitor
from contract_lab.forms.claims import Assignment
from contract_lab.solvers.repeated import economy, route
from contract_lab.verify.judge import judge


def proposed(periods, **rules):
    problem = cl.Repeated(stage(), discount=0.7, periods=periods, promise=5.0, **rules)
    with torch.no_grad():
        return next(route.propose(Assignment(model_of(problem), cl.Newton(gap=1e-4), cl.Integration()), Monitor()))


def judged(proposal, **changes):
    with torch.no_grad():
        return judge(dataclasses.replace(proposal, **changes))[0].solution


@pytest.fixture(scope="module", params=[None, 3])
def honest(request):
    proposal = proposed(request.param)
    solution = judged(proposal)
    assert solution.converged
    return proposal, solution


def with_last_plans(proposal, **changes):
    last = proposal.plans[-1]
    changed = last._replace(**{name: change(getattr(last, name)) for name, change in changes.items()})
    return judged(proposal, plans=[*proposal.plans[:-1], changed])


def test_a_broken_promise_is_caught(honest):
    found = with_last_plans(honest[0], wages=lambda x: np.maximum(x - 1e-6, 0.25))
    assert found.status in ("stalled", "agent_deviates") and found.certificate.constraint_violation > 1e-8


def test_a_wage_below_the_floor_is_caught(honest):
    assert with_last_plans(honest[0], wages=lambda x: np.where(x == 0.25, x - 1e-13, x)).status == "stalled"


def test_weak_incentives_are_caught(honest):
    def insured(wages):
        """The expected utility of working stays the same."""
        utility = np.sqrt(wages)
        works = honest[0].plans[-1].action[:, None] == 1
        return np.where(works, (0.999 * utility + 0.001 * (utility @ [0.2, 0.8])[:, None]) ** 2, wages).clip(0.25, 9)

    found = with_last_plans(honest[0], wages=insured)
    assert found.status == "agent_deviates" and not found.feasible and "not feasible" in repr(found)


def test_claimed_values_do_not_count(honest):
    proposal, solution = honest
    assert with_last_plans(proposal, value=lambda x: x + 0.1).u1 == pytest.approx(solution.u1, abs=1e-6)


def test_claimed_heights_do_not_count(honest):
    proposal, solution = honest
    proofs = [x._replace(ceiling=x.ceiling._replace(height=x.ceiling.height - 0.1)) for x in proposal.proofs]
    assert judged(proposal, proofs=proofs).certificate.upper_bound >= solution.certificate.upper_bound - 1e-6


def test_a_worse_policy_is_not_converged(honest):
    proposal, solution = honest
    thinned = [x.only(np.unique(np.r_[: len(x.promise) : 40, len(x.promise) - 1])) for x in proposal.plans]
    found = judged(proposal, plans=thinned)
    assert found.status == "stalled" and found.u1 < solution.u1


@pytest.mark.parametrize(
    "fault",
    [
        lambda proposal: {"proofs": [x._replace(mu=-x.mu) for x in proposal.proofs]},
        lambda proposal: {"proofs": [x._replace(mu=x.mu * np.nan) for x in proposal.proofs]},
        lambda proposal: {"proofs": [x._replace(wage=0.9 * x.wage) for x in proposal.proofs]},
        lambda proposal: {
            "beaten_by": {1: np.array([1.0, 0.0])},
            "proofs": [x._replace(mu=0 * x.mu) for x in proposal.proofs],
        },
    ],
    ids=["negative multipliers", "NaN", "wrong wages", "an action wrongly ruled out"],
)
def test_a_wrong_proof_only_loosens_the_bound(honest, fault):
    proposal, solution = honest
    found = judged(proposal, **fault(proposal))
    assert not found.converged and found.certificate.upper_bound > solution.certificate.upper_bound


@pytest.mark.parametrize("table", ["revenue", "cost", "chances"])
def test_a_wrong_table_is_caught(monkeypatch, table):
    errors = {"revenue": [[2.5, 2.5], [0, 0]], "cost": [[0, 0], [-1e-3, -1e-3]], "chances": [[1e-3, -1e-3], [0, 0]]}
    read = economy.read_stage

    def misread(menu, premise):
        found = read(menu, premise)
        return found._replace(**{table: getattr(found, table) + errors[table]})

    monkeypatch.setattr(economy, "read_stage", misread)
    assert not judged(proposed(2)).converged


@pytest.mark.parametrize(
    ("periods", "rule"),
    [
        (None, {"agent_outside": 1.45}),
        (None, {"principal_outside": 1.9}),
        (3, {"agent_outside": 2.2}),
        (3, {"principal_outside": 1.2}),
    ],
)
def test_a_policy_that_relies_on_commitment_is_caught(periods, rule):
    limited = proposed(periods, **rule)
    assert judged(limited).converged
    found = judged(limited, plans=proposed(periods).plans)
    assert not found.feasible and "a limit on commitment" in found.remedy


def test_a_policy_that_invites_renegotiation_is_caught():
    assert not judged(proposed(3, renegotiation_proof=True), plans=proposed(3).plans).feasible


def test_a_range_of_promises_that_is_too_narrow_proves_nothing():
    """The bound of a principal who leaves sooner holds for her range alone, and her policy is feasible here too."""
    proposal, narrow = proposed(None, principal_outside=1.7), proposed(None, principal_outside=2.0)
    found = judged(proposal, plans=narrow.plans, proofs=narrow.proofs, candidates=narrow.candidates)
    assert found.feasible and not found.converged and found.certificate.upper_bound >= judged(proposal).u1


@pytest.mark.parametrize("periods", [None, 3])
def test_a_missing_policy_is_not_called_infeasible(periods):
    found = judged(proposed(periods, agent_outside=1.45, principal_outside=1.0), plans=[])
    assert not found.converged and found.status != "infeasible" and "leave room for one" in found.remedy
