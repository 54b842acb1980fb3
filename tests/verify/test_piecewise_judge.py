"""Wrong claims about piecewise models, which the judge must turn down."""

import dataclasses

import pytest
import torch
from helpers import model_of

import contract_lab as cl
from contract_lab.core.monitor import Monitor
from contract_lab.forms.claims import Assignment
from contract_lab.solvers.piecewise.route import propose
from contract_lab.verify.judge import judge

LINE = cl.Box([0.0], [4.0])


def status_of_the_optimum_of(claimed, true):
    """The two problems differ only in their parameters, so a point of one is a point of the other."""
    wrong, right = (
        next(propose(Assignment(model_of(x), cl.Newton(), cl.Integration()), Monitor())) for x in (claimed, true)
    )
    planted = dataclasses.replace(right, points=wrong.points, a=wrong.a, t=wrong.t, candidates=wrong.candidates)
    return judge(planted)[0].solution.status


def overtime(value=3.0, premium=2.0):
    return cl.Problem(
        lambda a, t, value: (value - t[0]) * a[0],
        lambda a, t, premium: t[0] * a[0] - a[0] ** 2 / 2 - premium * torch.relu(a[0] - 1),
        LINE,
        LINE,
        params={"value": value, "premium": premium},
    )


def fixed_cost(fixed):
    return cl.Problem(
        lambda a, t: (2 - t[0]) * a[0],
        lambda a, t, fixed: t[0] * a[0] - a[0] ** 2 / 2 - fixed * (a[0] > 0),
        LINE,
        LINE,
        params={"fixed": fixed},
    )


def penalty(value):
    return cl.Problem(
        lambda a, t, value: (value - t[0]) * a[0] - 0.2 * (t[0] - 1).abs(),
        lambda a, t: t[0] * a[0] - a[0] ** 2 / 2,
        LINE,
        LINE,
        params={"value": value},
    )


@pytest.mark.parametrize(
    ("claimed", "true", "statuses"),
    [
        (overtime(), overtime(), {"converged"}),
        (overtime(value=1.0), overtime(value=1.00001), {"stalled"}),
        (overtime(), overtime(premium=-0.5), {"agent_deviates"}),
        (fixed_cost(0.72), fixed_cost(0.7201), {"agent_deviates"}),
        (fixed_cost(0.72), fixed_cost(0.7199), {"stalled", "local_optimum"}),
        (penalty(2.0), penalty(2.21), {"stalled", "local_optimum"}),
        (penalty(2.0), penalty(1.79), {"stalled", "local_optimum"}),
    ],
)
def test_a_planted_answer(claimed, true, statuses):
    assert status_of_the_optimum_of(claimed, true) in statuses
