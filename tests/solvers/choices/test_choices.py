import dataclasses
from math import exp, inf, log

import numpy as np
import pytest
import torch
from finite_models import CHANCES, REWARD, table, tensor
from helpers import ROOT, error, status_of
from scipy import integrate, optimize, stats
from torch import distributions as D

import contract_lab as cl


def work_or_shirk(**more):
    def wage(t, x):
        return t[0] * (1 - x) + t[1] * x

    return cl.Problem(
        principal=lambda a, t, x: 5.0 * x - wage(t, x),
        agent=lambda a, t, x, cost: torch.sqrt(wage(t, x)) - cost * a,
        noise=lambda a, t: D.Bernoulli(0.4 + 0.4 * a),
        action=cl.Choices([0.0, 1.0]),
        contract=cl.Box([0.0, 0.0], [5.0, 5.0]),
        params={"cost": 0.2},
        reservation_utility=0.5,
        **more,
    )


def test_work_or_shirk():
    solution = cl.solve(work_or_shirk())
    assert (solution.u1, solution.a.item()) == (pytest.approx(3.47, abs=1e-8), 1.0)
    assert error(solution.t, [0.09, 0.64]) < 1e-8
    assert solution.certificate.evidence == "proof"
    assert 0 <= solution.certificate.upper_bound - solution.u1 < 1e-8
    assert [x.cost for x in solution.by_action] == pytest.approx([0.25, 0.53])
    assert solution.chosen.binding == {0: pytest.approx(0.4)}
    assert cl.agency_cost(solution) == pytest.approx(0.53 - 0.49)


def test_statics_and_a_sweep_across_the_switch():
    # The roots of the wages are 0.5 - cost and 0.5 + 1.5 cost.
    statics = cl.solve(work_or_shirk()).statics("cost")
    assert error(statics.t, [-0.6, 2.4]) + error(statics.u1, -1.8) + error(statics.a, 0) < 1e-7
    assert [x.a.item() for x in cl.sweep(work_or_shirk(), {"cost": [0.1, 0.5, 0.9]})] == [1, 1, 0]


@pytest.mark.parametrize("free", [False, True])
def test_three_actions(free):
    solution = cl.solve(table(free=free))
    assert solution.a.dtype == torch.int64
    assert solution.a == 2
    assert error(solution.t, [0, 1.4**2, (37 / 15) ** 2]) < 1e-8
    slopes, (below, above) = solution.statics("c"), cl.sweep(table(free=free), {"c": [0.999, 1.001]})
    assert error(slopes.t, ((above.t - below.t) / 0.002).numpy()) < 1e-5


def test_a_cost_in_money_under_constant_risk_aversion():
    chances = tensor(
        [[0.55, 0.25, 0.15, 0.05], [0.3, 0.35, 0.25, 0.1], [0.2, 0.25, 0.3, 0.25], [0.05, 0.15, 0.35, 0.45]]
    )
    cost = tensor([0, 0.55, 0.8, 1])
    problem = table(chances=chances, reward=tensor([0, 2, 4, 8]), cost=cost, free=True, reservation_utility=-1.0)
    for floor in (-5.0, -inf):
        changes = {"agent": lambda a, t, x: -torch.exp(-0.6 * (t[0] - cost[a])), "contract": cl.Box([floor], [inf])}
        solution = cl.solve(dataclasses.replace(problem, **changes))
        assert solution.u1 == pytest.approx(4.2434394, abs=1e-7)
        assert list(solution.chosen.binding) == [0]  # the most distant deviation


@pytest.mark.parametrize("how", ["any", "constraint", "flag"])
def test_limited_liability_with_and_without_rising_pay(how):
    chances = torch.stack([tensor([0.375, 0.375, 0.25, 0, 0, 0]).roll(i) for i in range(4)])
    more = {"constraint": {"constraints": {"rising": lambda a, t: t.diff()}}, "flag": {"free": True, "rising": True}}
    reward, cost = tensor([1, 1.1, 4.9, 5, 5.1, 5.2]), tensor([0, 1, 2, 2.2])
    solution = cl.solve(
        table(lambda w: w, chances, reward, cost, cap=inf, reservation_utility=0.0, **more.get(how, {}))
    )
    assert solution.u1 == pytest.approx(2.951136364 if how == "any" else 2.8875, abs=1e-8)
    assert "linear" in solution.certificate.searched


def by_slsqp(value, rows, size):
    """In the roots of the wages."""
    options = {"bounds": [(0, None)] * size, "constraints": {"type": "ineq", "fun": rows}, "tol": 1e-14}
    return -optimize.minimize(lambda z: -value(z), np.linspace(1, 2, size), **options).fun


@pytest.mark.parametrize("averse", [False, True], ids=["neutral principal", "averse principal"])
@pytest.mark.parametrize("how", ["any", "constraint", "flag"])
def test_a_concave_utility_where_pay_would_fall(how, averse):
    chances, cost, reward = (
        np.array([[0.4, 0.2, 0.3, 0.1], [0.1, 0.35, 0.15, 0.4]]),
        np.array([0, 0.4]),
        np.arange(4.0) * 4,
    )
    more = {"constraint": {"constraints": {"rising": lambda a, t: t.diff()}}, "flag": {"free": True, "rising": True}}
    problem = table(torch.sqrt, tensor(chances), tensor(reward), tensor(cost), target_action=1, **more.get(how, {}))
    linear = problem.principal
    if averse:
        problem = dataclasses.replace(problem, principal=lambda a, t, x: -torch.exp(-0.05 * linear(a, t, x)))

    def rows(z):
        return [(chances[1] - chances[0]) @ z - 0.4, chances[1] @ z - 1.4, *np.diff(z)[: 3 * (how != "any")]]

    right = by_slsqp(lambda z: chances[1] @ (-np.exp(-0.05 * (reward - z * z)) if averse else reward - z * z), rows, 4)
    solution = cl.solve(problem)
    assert solution.u1 == pytest.approx(right, abs=1e-8)
    assert solution.certificate.evidence == "proof"
    assert (solution.t.diff() >= 0).all() == (how != "any")


@pytest.mark.parametrize("utility", [lambda w: w, torch.sqrt], ids=["linear", "convex"])
def test_the_mix_that_beats_an_action(utility):
    chances = tensor([[0.6, 0.3, 0.1], [0.35, 0.3, 0.35], [0.1, 0.3, 0.6]])
    solution = cl.solve(
        table(utility, chances, cost=tensor([0, 0.7, 1]), cap=inf, target_action=1), raise_on_failure=False
    )
    assert solution.status == "infeasible"
    assert solution.chosen.beaten_by == pytest.approx({0: 0.5, 2: 0.5})
    assert "a = 0 with chance 0.5" in solution.remedy
    assert [x.status for x in solution.by_action] == ["implemented", "impossible", "implemented"]


def test_a_budget_in_expectation():
    budget = {"budget": lambda a, t, x: 3.0 - t[x]}
    for utility in (lambda w: w, torch.sqrt):
        free, solution = (cl.solve(table(utility, constraints=x)) for x in ({}, budget))
        affordable = max(x.u1 for x in free.by_action if x.cost <= 3)
        assert (solution.u1, solution.certificate.evidence) == (pytest.approx(affordable, abs=1e-7), "proof")
    assert solution.by_action[2].status == "impossible"


def test_a_linear_contract_on_normal_output():
    """A search, as the utility is not separable. The certainty equivalent gives the slope and the risk premium."""
    problem = cl.Problem(
        principal=lambda a, t, x: x - t[0] - t[1] * x,
        agent=lambda a, t, x: -torch.exp(-0.5 * (t[0] + t[1] * x - a * a / 8)),
        noise=lambda a, t: D.Normal(a, 1.0),
        action=cl.Choices([1.0, 2.0, 3.0, 5.0]),
        contract=cl.Box([-inf, -inf], [inf, inf]),
        reservation_utility=-1.0,
    )
    solution = cl.solve(problem)
    assert (solution.a.item(), solution.certificate.evidence) == (3, "search")
    assert [solution.t[1].item(), solution.u1] == pytest.approx([5 / 8, 3 - 9 / 8 - 0.25 * (5 / 8) ** 2], abs=1e-8)


def test_no_noise_and_actions_that_are_vectors():
    problem = cl.Problem(
        principal=lambda a, t: (tensor([3.0, 1.0]) - t) @ a,
        agent=lambda a, t: t @ a - a.sum() ** 2 / 2,
        action=cl.Choices([[0, 0], [1, 0], [0, 1], [1, 1]]),
        contract=cl.Box(0.0, inf, shape=(2,)),
    )
    assert (cl.solve(problem).a.tolist(), cl.solve(problem).u1) == ([1, 0], pytest.approx(2.5))
    assert cl.solve(dataclasses.replace(problem, target_action=[1, 1])).u1 == pytest.approx(1.0)
    assert (
        status_of(dataclasses.replace(problem, contract=cl.Box(-inf, inf, shape=(2,)), principal=lambda a, t: -t.sum()))
        == "unbounded_principal"
    )


def test_a_remote_jump_is_not_taken_for_a_linear_model():
    """Pay above 15 at the best outcome brings a grant of 30, which no slope near the linear optimum shows."""
    problem = table(lambda w: w, principal=lambda a, t, x: REWARD[x] - t[x] + 30.0 * (t[2] > 15))
    solution = cl.solve(problem, raise_on_failure=False)
    assert solution.certificate.evidence == "search"
    assert solution.u1 > 20 or not solution.converged


def test_a_free_wage_on_continuous_output():
    """With two actions the wage is (level + tilt (1 - likelihood ratio))^2, cut off at the floor."""
    problem = cl.Problem(
        principal=lambda a, t, x: 4 * x - t[0],
        agent=lambda a, t, x: 2 * torch.sqrt(t[0]) - a,
        noise=lambda a, t: D.Normal(a, 1.0),
        action=cl.Choices([0.0, 1.0]),
        contract=cl.Box([0.0], [inf]),
        reservation_utility=1.5,
        free_schedule=True,
    )

    def moment(y, mean, power):
        kink = 0.5 - log(1 + y[0] / y[1])
        return integrate.quad(
            lambda x: (y[0] + y[1] * (1 - exp(0.5 - x))) ** power * stats.norm.pdf(x, mean), kink, 12
        )[0]

    y = optimize.fsolve(lambda y: [2 * moment(y, 1, 1) - 2.5, 2 * moment(y, 0, 1) - 1.5], [1.0, 0.5], xtol=1e-11)
    solution = cl.solve(problem)
    assert solution.u1 == pytest.approx(4 - moment(y, 1, 2), abs=1e-8)
    assert solution.certificate.evidence == "proof"
    assert solution.by_action[0].cost == pytest.approx(0.75**2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cl.Choices(0), "at least 1"),
        (lambda: cl.Choices([[1, 2], [3]]), "one row for each"),
        (lambda: cl.solve(table(target_action=1.5)), "from 0 to 2"),
        (lambda: cl.solve(table(action=cl.Choices(4))), "out of bounds"),
        (lambda: cl.solve(table(contract=cl.Choices(3))), "only the action"),
        (lambda: cl.solve(table(), "paper"), "newton"),
        (lambda: table(rising=True), "free schedule"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(cl.InputError, match=message):
        build()


def test_costs_in_a_python_list():
    solution = cl.solve(table(agent=lambda a, t, x: t[x].sqrt() - [0, 0.3, 0.9][a]))
    assert (solution.u1, solution.certificate.evidence) == (pytest.approx(3.2613333333), "proof")


def test_a_sample_proves_nothing():
    problem = cl.Problem(
        principal=lambda a, t, x: (1 - t[0]) * x,
        agent=lambda a, t, x: t[0] * x - 0.1 * a * a,
        noise=lambda a, t: D.Normal(a, 1.0),
        action=cl.Choices([0.0, 1.0, 2.0]),
        contract=cl.Box([0.0], [1.0]),
    )
    exact, sampled = cl.solve(problem), cl.solve(problem, crn="sobol")
    assert [exact.u1, sampled.u1] == pytest.approx([1.4, 1.4], abs=1e-8)
    assert (exact.certificate.evidence, sampled.certificate.evidence) == ("proof", "search")


def test_the_worked_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs/gallery/grossman_hart.md").read_text(), {}
    exec(page.split("```python\n")[1].split("```")[0], names)
    solution = names["solution"]
    assert [solution.u1, solution.certificate.upper_bound] == pytest.approx([1223 / 375] * 2, abs=1e-8)
    assert f"| {solution.u1:.6f} |" in page
    assert f"| {', '.join(f'{wage:.7g}' for wage in solution.t.tolist())} |" in page
    assert (tmp_path / "grossman_hart.png").exists()


def test_a_run_that_stops_just_outside_a_row_does_not_displace_the_optimum():
    """The subsidy is on a wage too low to make him work, so the runs that start there end badly."""

    def principal(a, t, x):
        return REWARD[x] - t[x] - 0.01 * t.var() + 2.5 * torch.exp(-(((t[2] - 2.89) / 0.034) ** 2))

    chances = CHANCES.numpy()

    def rows(z):
        return np.append((chances[2] - chances[:2]) @ z - [0.9, 0.6], chances[2] @ z - 1.9)

    right = by_slsqp(lambda z: 7.5 - chances[2] @ z**2 - 0.01 * np.var(z**2, ddof=1), rows, 3)
    assert cl.solve(table(principal=principal, target_action=2)).u1 == pytest.approx(right, abs=1e-8)


def wavy(seed):
    """The principal's taste for the sum and the spread of the wages has many peaks."""
    draws = np.random.default_rng(seed)
    actions, size = draws.integers(2, 5), draws.integers(3, 6)
    chances = stats.binom.pmf(np.arange(size), size - 1, np.sort(draws.uniform(0.15, 0.85, (actions, 1)), 0))
    costs, (p, q, r) = np.append(0, np.cumsum(draws.uniform(0.03, 0.25, actions - 1))), draws.uniform(0, 1, 3)

    def principal(a, t, x):
        return 5.0 * x - t[x] + (0.2 + p) * torch.cos((1 + 2 * q) * t.sum()) + r / 2 * torch.cos(3 * (t[-1] - t[0]))

    more = {"principal": principal, "reservation_utility": draws.uniform(0.3, 1.5)}
    return table(torch.sqrt, tensor(chances), torch.arange(size), tensor(costs), cap=16.0, **more)


@pytest.mark.parametrize(("seed", "best"), [(8, 7.1469992), pytest.param(20, 4.9237724, marks=pytest.mark.slow)])
def test_a_principal_with_many_peaks(seed, best):
    """The values are the best of 200 runs of SLSQP for each action, in the roots of the wages."""
    assert cl.solve(wavy(seed)).u1 == pytest.approx(best, abs=1e-6)
