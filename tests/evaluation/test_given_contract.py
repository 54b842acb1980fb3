"""cl.evaluate, against responses that are known in closed form."""

from math import inf

import numpy as np
import pytest
import torch

import contract_lab as cl
from contract_lab.environments import Finite, MoralHazard, outputs, wages

JOB = cl.Problem(
    principal=lambda a, t, x: x - t[0] - t[1] * x,
    agent=lambda a, t, x, c: -torch.exp(-(t[0] + t[1] * x - c * a[0] ** 2 / 2)),
    action=cl.Box([0.0], [5.0]),
    contract=cl.Box([-inf, 0.0], [inf, 1.0]),
    noise=lambda a, t, sigma: torch.distributions.Normal(a[0], sigma),
    params={"c": 1.0, "sigma": 1.0},
    constraints={"budget": lambda a, t: 0.4 - t[0] - t[1] * a[0]},
    reservation_utility=-1.0,
)


def test_the_response_the_utilities_and_what_holds_follow_each_scenario():
    c, sigma = np.array([0.5, 1.0, 1.0]), np.array([1.0, 1.0, 2.0])
    found = cl.evaluate(JOB, [0.0, 0.5], {"c": c, "sigma": sigma})
    assert found.a[:, 0].numpy() == pytest.approx(0.5 / c) and found.u1.numpy() == pytest.approx(0.25 / c)
    assert found.u2.numpy() == pytest.approx(-np.exp(-(0.125 / c - sigma**2 / 8)))
    assert found.constraints["budget"].numpy() == pytest.approx(0.4 - 0.25 / c)
    assert found.signs.tolist() == [True, True, False]  # He is exactly indifferent in the second.
    assert found.holds.tolist() == [False, True, True] and found.feasible.tolist() == [False, True, False]
    assert list(found.by_scenario())[:5] == ["c", "sigma", "t[0]", "t[1]", "a"]


def test_the_response_is_the_highest_peak_and_a_tie_goes_the_principals_way():
    waves = cl.Problem(
        principal=lambda a, t: -((a[0] - 2 * np.pi) ** 2),
        agent=lambda a, t, tilt: a[0].cos() + (t[0] + tilt) * a[0],
        action=cl.Box([-1.0], [20.0]),
        contract=cl.Box([0.0], [2.0]),
        params={"tilt": 0.0},
    )
    tilts = np.array([-0.01, 1e-10, 0.01])
    found = cl.evaluate(waves, 1.0, {"tilt": tilts - 1})
    assert found.a[:, 0].numpy() == pytest.approx(np.arcsin(tilts) + np.pi * np.array([0, 2, 6]))


@pytest.mark.parametrize(
    "model",
    [Finite(c=0.3), MoralHazard(output=outputs.Binomial(), wage=wages.Free(), action_bounds=(0.05, 0.95), c=1.0)],
    ids=["choices", "two peaks"],
)
def test_an_optimum_that_leaves_him_indifferent_earns_its_u1_and_no_more_once_effort_is_dearer(model):
    best = cl.solve(model)
    found = cl.evaluate(model, best, {"c": [model.c, 1.0001 * model.c]})
    assert found.u1[0] == pytest.approx(best.u1) and found.u1[1] < 0.6 * best.u1 and found.feasible.all()


def test_a_limit_on_the_agent_binds_and_a_contract_out_of_bounds_does_not_hold():
    limited = cl.Problem(
        lambda a, t: a[0] - t[0],
        lambda a, t: t[0] * a[0] - a[0] ** 2 / 2,
        cl.Box([0.0], [9.0]),
        cl.Box([0.0], [2.0]),
        agent_constraints={"hours": lambda a, t: 1 + t[0] / 2 - a[0]},
    )
    found = cl.evaluate(limited, [3.0])
    assert found.a.item() == pytest.approx(2.5) and not found.holds.item() and found.constraints == {}


def test_an_agent_with_no_best_action_is_not_feasible():
    problem = cl.Problem(
        lambda a, t: a[0],
        lambda a, t, c: t[0] * a[0] - c * a[0] ** 2,
        cl.Box([0.0], [inf]),
        JOB.contract,
        params={"c": 1},
    )
    found = cl.evaluate(problem, [1.0, 0.0], {"c": [1.0, -1.0]})
    assert found.feasible.tolist() == [True, False] and found.statuses[1] == "unbounded_agent"


@pytest.mark.parametrize("contract", [[1.0], [0.0, np.nan], "half", [[0.0, 0.5]] * 2])
def test_anything_but_one_contract_is_refused(contract):
    with pytest.raises(cl.InputError, match=r"contract=.*finite numbers of shape \(2,\)"):
        cl.evaluate(JOB, contract)
