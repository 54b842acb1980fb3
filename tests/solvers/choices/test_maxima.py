"""Optima on kinks that join several entries of the contract, against programs written out by hand."""

from math import inf

import numpy as np
import pytest
import torch
from finite_models import tensor
from scipy import optimize, stats
from torch import distributions as D

import contract_lab as cl

SIZE = 6
CHANCES, COSTS = stats.binom.pmf(np.arange(SIZE), SIZE - 1, [[0.3], [0.5], [0.6]]), np.array([0.0, 0.3, 0.6])
OUTPUT, STEPS = 4.0 * np.arange(SIZE), np.diff(np.eye(SIZE), axis=0)


def model(penalty, utility=lambda w: w, costs=None, **more):
    chances, costs = tensor(CHANCES), tensor(COSTS) if costs is None else costs
    return cl.Problem(
        principal=lambda a, t, x, k: 4.0 * x - t[x] - k * penalty(t),
        agent=lambda a, t, x: utility(t[x]) - costs[a],
        noise=lambda a, t: D.Categorical(chances[a]),
        action=cl.Choices(3),
        contract=cl.Box(0.0, inf, shape=(SIZE,)),
        params={"k": 0.3},
        **{"reservation_utility": 0.8} | more,
    )


def by_hand(groups, power=1):
    """The best u1 if the penalty is the sum over groups of the largest entry of group @ t, and utility is a root."""
    owner, pieces = np.repeat(np.arange(len(groups)), [len(x) for x in groups]), np.vstack(groups)

    def best(a):
        def rows(z):
            utilities = CHANCES @ z[:SIZE] - COSTS
            incentives = np.delete(utilities[a] - utilities, a)
            return np.hstack([incentives, utilities[a] - 0.8, z[SIZE:][owner] - pieces @ z[:SIZE] ** power])

        found = optimize.minimize(
            lambda z: CHANCES[a] @ z[:SIZE] ** power + 0.3 * z[SIZE:].sum(),
            np.append(np.linspace(0.5, 2, SIZE), [9.0] * len(groups)),
            bounds=[(0, None)] * SIZE + [(None, None)] * len(groups),
            constraints={"type": "ineq", "fun": rows},
            tol=1e-13,
        )
        return CHANCES[a] @ OUTPUT - found.fun

    return max(map(best, range(3)))


LARGEST, VARIATION = [np.eye(SIZE)], [np.stack([step, -step]) for step in STEPS]
PENALTIES = {
    "max": (lambda t: t.max(), LARGEST),
    "norm": (lambda t: torch.linalg.norm(t, inf), LARGEST),
    "spread": (lambda t: t.amax(dim=0) - t.min(0).values, [np.eye(SIZE), -np.eye(SIZE)]),
    "variation": (lambda t: t.diff().abs().sum(), VARIATION),
    "nested": (lambda t: t.diff().abs().max(), [np.vstack(VARIATION)]),
    "where": (lambda t: torch.where(t.diff() > 0, t.diff(), -t.diff()).sum(), VARIATION),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_concave_penalty_on_a_linear_model(name):
    penalty, groups = PENALTIES[name]
    solution = cl.solve(model(penalty), cl.Newton(starts=2))
    assert solution.u1 == pytest.approx(by_hand(groups), rel=1e-8)
    assert solution.certificate.evidence == ("search" if name == "where" else "proof")


@pytest.mark.parametrize("name", ["max", pytest.param("variation", marks=pytest.mark.slow)])
def test_a_concave_penalty_and_a_risk_averse_agent(name):
    penalty, groups = PENALTIES[name]
    solution = cl.solve(model(penalty, torch.sqrt))
    assert solution.u1 == pytest.approx(by_hand(groups, 2), rel=1e-8)
    assert name != "max" or solution.certificate.evidence == "proof"


def test_costs_in_a_list():
    solution = cl.solve(model(torch.max, costs=COSTS.tolist()))
    assert solution.u1 == pytest.approx(by_hand(LARGEST), rel=1e-8)
    assert all(x.status == "implemented" and x.upper_bound == pytest.approx(x.u1) for x in solution.by_action)


def test_a_maximum_in_a_constraint_is_a_cap():
    capped = cl.solve(model(lambda t: 0.0, constraints={"cap": lambda a, t: 3.0 - t.max()}))
    plain = cl.solve(model(lambda t: 0.0, constraints={"cap": lambda a, t: 3.0 - t}))
    assert capped.u1 == pytest.approx(plain.u1, rel=1e-10)
    assert capped.certificate.evidence == "proof"


def test_a_maximum_that_the_principal_likes_is_only_searched():
    solution = cl.solve(model(lambda t: -0.1 * t[2:4].max(), target_action=2))
    pieces = [cl.solve(model(lambda t, j=j: -0.1 * t[j], target_action=2)).u1 for j in (2, 3)]
    assert solution.u1 == pytest.approx(max(pieces), rel=1e-8)
    assert solution.certificate.evidence == "search"


def test_statics_keep_the_largest_wages_tied():
    below, here, above = cl.sweep(model(torch.max, torch.sqrt), {"k": [0.3 - 1e-5, 0.3, 0.3 + 1e-5]})
    assert here.t[-1] == pytest.approx(float(here.t[-2]), rel=1e-12)
    assert here.statics("k").t.tolist() == pytest.approx(((above.t - below.t) / 2e-5).tolist(), abs=1e-4)


@pytest.mark.parametrize(
    "utility", [lambda w: w - 3 * torch.relu(2 - w), lambda w: torch.where(w < 2, 4 * w - 6, w)], ids=["relu", "where"]
)
def test_a_linear_contract_that_pays_a_loss_averse_agent_just_his_reference(utility):
    # Outputs are 0, 1 and 2. The lowest pays 2, and the slope of 1 just makes work worth its cost.
    chances = tensor([[0.5, 0.3, 0.2], [0.2, 0.4, 0.4]])
    problem = cl.Problem(
        principal=lambda a, t, x: 9.0 * x - t[0] - t[1] * (x + 1) - 0.01 * (t[1] - 1) ** 2,
        agent=lambda a, t, x: utility(t[0] + t[1] * (x + 1)) - 0.5 * a,
        noise=lambda a, t: D.Categorical(chances[a]),
        action=cl.Choices(2),
        contract=cl.Box([-5.0, 0.0], [5.0, 5.0]),
        reservation_utility=2.7,
    )
    assert cl.solve(problem).t.tolist() == pytest.approx([1.0, 1.0], abs=1e-9)
