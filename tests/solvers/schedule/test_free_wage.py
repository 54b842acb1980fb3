"""Free wages beyond one continuous outcome and a risk-neutral principal."""

import dataclasses
import math
from math import inf

import numpy as np
import pytest
import torch
from helpers import error
from scipy import optimize
from torch import distributions as D
from wage_models import random_wage

import contract_lab as cl
from contract_lab.environments import MoralHazard, outputs, wages
from contract_lab.kernels import wage_formulas
from contract_lab.kernels.lowering.pointwise import POINTWISE
from contract_lab.model import outcome_grids
from contract_lab.solvers.convex.wage_curve import WageCurve
from contract_lab.solvers.schedule import tables


def free(noise, action, outside, principal=lambda a, t, x: x.flatten()[0] - t[0], cost=1.0, floor=0.0, **more):
    return cl.Problem(
        principal=principal,
        agent=lambda a, t, x: 2 * torch.sqrt(t[0]) - cost * a[0] ** 2,
        noise=noise,
        action=cl.Box([action[0]], [action[1]]),
        contract=cl.Box([floor], [inf]),
        reservation_utility=outside,
        free_schedule=True,
        **more,
    )


def best_of(value, lower, upper):
    found = optimize.minimize_scalar(lambda a: -value(a), bounds=(lower, upper), options={"xatol": 1e-10})
    return pytest.approx([-found.fun, found.x], abs=2e-7)


def answer(problem):
    solution = cl.solve(problem)
    return [solution.u1, solution.a.item()]


def test_effort_from_zero():
    assert answer(free(lambda a, t: D.Exponential(1 / a[0]), (0, 2), 0.75)) == pytest.approx([3 / 16, 0.5], abs=1e-7)


def test_four_outcomes():
    low = torch.tensor([0.4, 0.3, 0.2, 0.1], dtype=torch.float64)
    problem = free(
        lambda a, t: D.Categorical(low + a[0] * (low.flip(0) - low)),
        (0, 1),
        0.0,
        lambda a, t, x: 4.0 * x - t[0],
        floor=1e-3,
    )
    problem = dataclasses.replace(problem, agent=lambda a, t, x: t[0].log() - a[0] ** 2)
    assert answer(problem) == pytest.approx([3.93689691, 0.4442283], abs=1e-7)


def test_two_binary_signals():
    problem = free(lambda a, t: D.Bernoulli(a[0] * torch.ones(2)), (0.05, 0.95), 1.0)
    assert answer(problem) == best_of(lambda a: a - (1 + a * a) ** 2 / 4 - a**3 * (1 - a) / 2, 0.05, 0.95)


def test_two_exponential_signals():
    problem = free(lambda a, t: D.Exponential(torch.ones(2) / a[0]), (0.3, 0.9), 0.75, target_action=0.5)
    assert cl.solve(problem).u1 == pytest.approx(0.5 - 1 / 4 - 0.5**4 / 2, abs=1e-6)


def test_a_signal_is_worth_only_its_information():
    """Correlated noise sharpens output, though the action does not move the second signal. The floor binds."""

    def pair(a, t):
        return D.MultivariateNormal(torch.stack([a[0], 0 * a[0]]), torch.tensor([[1.0, 0.6], [0.6, 1.0]]))

    one, two = (
        cl.solve(free(noise, (0, 1), 0.75, target_action=0.5)) for noise in (lambda a, t: D.Normal(a[0], 0.8), pair)
    )
    assert (one.t == 0).any()
    assert two.u1 == pytest.approx(one.u1, abs=1e-5)
    assert two.outcomes.shape == (len(two.t), 2)


def test_a_risk_averse_principal():
    problem = free(
        lambda a, t: D.Binomial(3, a[0]), (0.01, 0.99), 1.0, lambda a, t, x: -torch.exp(-0.5 * (x - t[0])), 2.0, 0.01
    )
    assert answer(problem) == pytest.approx([-0.614295753, 0.7298441], abs=1e-7)
    first = cl.first_best(dataclasses.replace(problem, target_action=0.5))
    borch = torch.exp(-0.5 * (first.outcomes - first.t)) * first.t.sqrt()  # the ratio of the marginal utilities
    assert error(borch, [borch[0].item()] * 4) < 1e-8


def test_a_corner_where_the_floor_and_participation_both_bind():
    """Success has chance a. With nothing paid on failure the agent gets a^2, which must be at least 0.3."""
    solution = cl.solve(free(lambda a, t: D.Bernoulli(a[0]), (0, 1), 0.3, lambda a, t, x: 0.7 * x - t[0]))
    assert [solution.a.item(), *solution.t.tolist()] == pytest.approx([0.3**0.5, 0, 0.3], abs=1e-8)


def test_a_cost_in_money_under_constant_risk_aversion():
    """With two outcomes, participation and the first-order condition fix both wages."""
    problem = free(lambda a, t: D.Bernoulli(a[0]), (0, 0.6), -1.0, lambda a, t, x: 3 * x - t[0], floor=-3.0)
    problem = dataclasses.replace(problem, agent=lambda a, t, x: -torch.exp(-0.7 * (t[0] - 2 * a[0] ** 2)))

    def value(a):
        low, high = 2 * a * a - np.log([1 + 2.8 * a * a, 1 - 2.8 * a * (1 - a)]) / 0.7
        return 3 * a - a * high - (1 - a) * low

    assert answer(problem) == best_of(value, 0, 0.6)


def test_a_rising_wage_under_fat_tails():
    """A very high outcome is then likelier luck than effort, so the unconstrained wage falls."""
    model = MoralHazard(output=outputs.StudentT(), wage=wages.Free(), u_res=0.5, action_bounds=(0.0, 4.0))
    loose, rising = (cl.solve(dataclasses.replace(model, wage=wages.Free(rising=x))) for x in (False, True))
    assert (loose.t.diff() < 0).any()
    assert (rising.t.diff() >= 0).all()
    assert loose.u1 - 0.5 < rising.u1 < loose.u1 - 1e-4
    below, above = cl.sweep(rising.problem, {"c": [0.0999, 0.1001]})
    assert rising.statics("c").a.item() == pytest.approx((above.a - below.a).item() / 0.0002, rel=1e-4)


def test_a_lane_does_not_depend_on_its_neighbours():
    model = MoralHazard(wage=wages.Free(), u_res=0.5)
    for solution in cl.sweep(model, {"c": [0.1, 0.2], "output.sigma": [1.0, 2.0]})[1::2]:
        assert np.array_equal(solution.t, cl.solve(solution.problem).t)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agent": lambda a, t, x: t[0].sqrt() + (t[0] > 3) - a[0] ** 2}, "continuous, strictly concave"),
        ({"agent": lambda a, t, x: (t[0] + 4 - a[0] ** 2).sqrt()}, "less, or times"),
        ({"principal": lambda a, t, x: x - t[0].sqrt()}, "concave in it"),
        ({"noise": lambda a, t: D.Normal(a[0] + t[0], 1.0)}, "not on the wage"),
        ({"noise": lambda a, t: D.Uniform(a[0], a[0] + 1)}, "corner"),
    ],
)
def test_models_without_the_form_are_refused(changes, message):
    with pytest.raises(cl.InputError, match=message):
        cl.solve(dataclasses.replace(free(lambda a, t: D.Normal(a[0], 1.0), (0, 1), 0.75), **changes))


@pytest.mark.parametrize(
    "law",
    [
        lambda a, k: torch.distributions.Gamma(k, k / a),
        lambda a, k: torch.distributions.Poisson(k * a),
        lambda a, k: torch.distributions.Normal(a, 1 / math.sqrt(k)),
    ],
    ids=["gamma", "counts", "a parameter that math reads"],
)
def test_a_sweep_pools_its_calls_and_each_lane_gets_its_own_answer(law):
    calls = []

    def principal(a, t, x):
        calls.append(1)
        return 3 * x - t[0]

    problem = cl.Problem(
        principal,
        lambda a, t, x, c: 2 * t[0].sqrt() - c * a[0] ** 2,
        cl.Box([0.2], [3.0]),
        cl.Box([0.1], [math.inf]),
        noise=lambda a, t, k: law(a[0], k),
        params={"c": 1.0, "k": 2.0},
        reservation_utility=1.0,
        free_schedule=True,
    )
    swept = cl.sweep(problem, {"k": [2.0, 3.0], "c": [0.8, 1.0, 1.3]})
    pooled = len(calls)
    alone = [cl.solve(solution.problem) for solution in swept]
    assert [x.u1 for x in swept] == pytest.approx([x.u1 for x in alone], rel=1e-11)
    assert all(x.converged for x in swept) and pooled < 0.7 * (len(calls) - pooled)


@pytest.mark.parametrize(("name", "curves"), [("c", 1), ("utility.wealth", 3)])
def test_lanes_share_a_wage_curve_only_if_they_share_a_utility(monkeypatch, name, curves):
    made, make = [], WageCurve.__init__
    monkeypatch.setattr(WageCurve, "__init__", lambda *args: made.append(make(*args)))
    model = MoralHazard(wage=wages.Free(), u_res=0.5, action_bounds=(0.0, 4.0), target_action=1.5)
    assert all(x.converged for x in cl.sweep(model, {name: [0.1, 0.11, 0.12]}))
    assert len(made) == curves


@pytest.mark.parametrize("seed", [0, 3, 4, 7, 10])
def test_the_graph_and_torch_give_one_answer(seed):
    graph, eager = (cl.solve(random_wage(seed), cl.Newton(compile=x)) for x in (True, False))
    assert [graph.u1, graph.a.item()] == pytest.approx([eager.u1, eager.a.item()], rel=1e-7)


def test_the_solver_records_the_model_once_for_a_sweep(monkeypatch):
    runs, record = [], wage_formulas._record
    monkeypatch.setattr(wage_formulas, "_record", lambda *args: runs.append(1) or record(*args))
    monkeypatch.delattr(tables, "TorchTables")
    model = MoralHazard(wage=wages.Free(), u_res=0.5, action_bounds=(0.0, 4.0), target_action=1.5)
    swept = cl.sweep(model, {"c": [0.1, 0.12], "cost_power": [2.0, 2.5]})
    assert [x.certificate.evidence for x in swept] == ["proof"] * 4
    assert len(runs) == 1


def test_a_graph_that_differs_from_torch_is_not_used(monkeypatch):
    problem = free(lambda a, t: D.Normal(a[0], 0.8), (0, 1), 0.75, target_action=0.5)
    right = cl.solve(problem)
    monkeypatch.setitem(POINTWISE, "sqrt", lambda x: 1.001 * x.sqrt())
    found = cl.solve(problem)
    assert found.u1 == pytest.approx(right.u1, rel=1e-9)
    assert (right.certificate.evidence, found.certificate.evidence) == ("proof", "search")


def test_the_actions_beside_a_law_without_spread_take_few_calls(monkeypatch):
    calls, quantiles = [], outcome_grids._quantiles
    monkeypatch.setattr(outcome_grids, "_quantiles", lambda *args: calls.append(1) or quantiles(*args))
    cl.solve(free(lambda a, t: D.Poisson(20 * a[0]), (0, 1), 0.75, target_action=0.5))
    assert len(calls) < 20
