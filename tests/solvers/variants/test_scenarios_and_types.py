import dataclasses
from math import inf

import numpy as np
import pytest
import torch
from helpers import model_of
from scipy.optimize import isotonic_regression, minimize_scalar
from torch import distributions as D

import contract_lab as cl
from benchmarks.groups.variants import TRAITS, _taxpayers, _utility
from contract_lab.core.monitor import Monitor
from contract_lab.forms.claims import Assignment
from contract_lab.solvers.variants import search
from contract_lab.solvers.variants.route import propose
from contract_lab.verify.judge import judge


def sale(fixed=0.0):
    return cl.Problem(
        principal=lambda a, t, cost: t[1] - cost * t[0] ** 2 / 2 - fixed,
        agent=lambda a, t, taste: taste * t[0] - t[1],
        action=None,
        contract=cl.Box([0.0, -inf], [inf, inf], names=["quality", "price"]),
        params={"taste": 1.0, "cost": 1.0},
        reservation_utility=0.0,
    )


def job():
    return cl.Problem(
        principal=lambda a, t, x: x - t[0] - t[1] * x,
        agent=lambda a, t, x, c, r: -torch.exp(-r * (t[0] + t[1] * x - c * a[0] ** 2 / 2)),
        noise=lambda a, t: D.Normal(a[0], 0.5),
        action=cl.Box([0.0], [5.0]),
        contract=cl.Box([-3.0, 0.0], [3.0, 1.0]),
        params={"c": 1.0, "r": 1.0},
        reservation_utility=-1.0,
    )


def test_an_agent_may_have_nothing_to_choose():
    solution = cl.solve(sale())
    assert (solution.a.shape, solution.t.tolist()) == ((0,), pytest.approx([1.0, 1.0]))


@pytest.mark.parametrize("count", [2, 7, 300])
def test_quality_is_the_ironed_virtual_taste(count):
    tastes, weights = np.linspace(2, 3, count), 1 + 0.9 * np.cos(np.linspace(0, 12, count))
    virtual = tastes - (weights.sum() - weights.cumsum()) / weights / (count - 1)
    quality = isotonic_regression(virtual, weights=weights).x.clip(0)
    solution = cl.solve(cl.Screening(sale(), {"taste": tastes}, weights=weights))
    assert solution.t[:, 0].tolist() == pytest.approx(quality, abs=1e-6)
    assert solution.certificate.evidence == "proof"
    assert solution.certificate.upper_bound == pytest.approx(weights @ quality**2 / 2 / weights.sum(), rel=1e-9)
    assert sum(map(len, solution.bunches)) == sum((quality == x).sum() > 1 for x in quality)


def test_two_types_have_a_rent_a_binding_pair_and_statics():
    menu = cl.Screening(sale(), {"taste": [2.0, 3.0]})
    solution = cl.solve(menu)
    assert solution.rents.tolist() == pytest.approx([0.0, 1.0], abs=1e-9)
    assert solution.binding_pairs == {(1, 0): pytest.approx(0.5)}
    assert solution.by_type()["quality"].tolist() == pytest.approx([1.0, 3.0])
    assert solution.statics("cost").t[:, 0].tolist() == pytest.approx([-1.0, -3.0], abs=1e-6)
    assert "2 of 2" in str(solution)
    assert cl.sweep(menu, {"cost": [1.0, 2.0]}).to_frame()["u1"].tolist() == pytest.approx([2.5, 1.25])


@pytest.mark.parametrize("count", [4, 30])
def test_types_who_do_not_cover_a_fixed_cost_are_left_out(count):
    tastes = np.linspace(1, 2, count)
    surplus = (tastes - (2 - tastes)).clip(0) ** 2 / 2 - 0.15
    solution = cl.solve(cl.Screening(sale(0.15), {"taste": tastes}, exclusion=True))
    assert solution.served.tolist() == (surplus > 0).tolist()
    assert solution.u1 == pytest.approx(surplus.clip(0).mean(), abs=1e-9)


@pytest.mark.parametrize("pooled", [False, True])
def test_nobody_is_served_where_every_menu_makes_a_loss(pooled):
    solution = cl.solve(cl.Screening(sale(9.0), {"taste": [1.0, 2.0]}, pooled=pooled, exclusion=True))
    assert (solution.u1, solution.served.tolist(), solution.u2.tolist()) == (0.0, [False, False], [0.0, 0.0])
    assert solution.t.shape == ((2,) if pooled else (2, 2))
    assert solution.t.isnan().all()
    assert solution.statics("cost").u1 == 0
    assert "0 of 2" in str(solution)


def test_nobody_is_served_where_nobody_can_be():
    priced = dataclasses.replace(sale(), contract=cl.Box([0.0, 5.0], [1.0, 9.0]))
    assert not cl.solve(cl.Screening(priced, {"taste": [1.0, 2.0]}, exclusion=True)).served.any()


def test_a_constraint_on_the_mean():
    capacity = {"capacity": lambda a, t: 1.5 - t[0]}
    solution = cl.solve(cl.Screening(sale(), {"taste": [2.0, 3.0]}, constraints=capacity))
    assert solution.t[:, 0].tolist() == pytest.approx([0.5, 2.5])
    assert solution.certificate.active["capacity"] == pytest.approx(0.5)


def test_a_liar_changes_his_effort_too():
    """The able type would earn slope**2 (1 - 1/2) / 2 more than the other on the other's item."""
    solution = cl.solve(cl.Screening(job(), {"c": [1.0, 2.0]}))
    assert solution.t[:, 1].tolist() == pytest.approx([1 / 1.25, 0.5 / (0.5 + 0.25 + 0.5)], abs=1e-7)


def test_the_worst_scenario_need_not_be_the_one_whose_participation_binds():
    c, r = np.array([2.0, 1.0, 1.5]), np.array([0.2, 6.0, 1.0])

    def worst(slope):
        return ((1 - slope) * slope / c).min() + (slope**2 / (2 * c) - r * slope**2 / 8).min()

    best = minimize_scalar(lambda x: -worst(x), bounds=(0, 1), options={"xatol": 1e-12})
    solution = cl.solve(cl.Robust(job(), {"c": c, "r": r}))
    assert (solution.u1, solution.t[1].item()) == pytest.approx((-best.fun, best.x), abs=1e-7)
    assert solution.binding == [0]
    assert "participation in scenario 1" in solution.certificate.active
    assert solution.by_scenario()["a"].tolist() == pytest.approx(best.x / c, abs=1e-7)


def test_one_scenario_with_a_free_wage_is_the_problem_itself():
    chances = torch.tensor([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]], dtype=torch.float64)
    problem = cl.Problem(
        lambda a, t, x: 5 * x - t[0],
        lambda a, t, x, cost: t[0].sqrt() - cost * a,
        cl.Choices(2),
        cl.Box([0.0], [inf]),
        noise=lambda a, t: D.Categorical(chances[a]),
        params={"cost": 0.4},
        reservation_utility=1.0,
        free_schedule=True,
    )
    assert cl.solve(cl.Robust(problem, {"cost": [0.4]})).t.tolist() == pytest.approx(cl.solve(problem).t.tolist())


@pytest.mark.parametrize(
    ("tastes", "cost", "status"), [([2.0, 2.999], 1.0, "agent_deviates"), ([2.0, 3.0], 1.001, "stalled")]
)
def test_the_judge_turns_down_the_menu_of_another_problem(tastes, cost, status):
    problems = (
        cl.Screening(sale(), {"taste": [2.0, 3.0]}),
        cl.Screening(sale().with_params(cost=cost), {"taste": tastes}),
    )
    wrong, right = (next(propose(Assignment(model_of(x), cl.Newton(), cl.Integration()), Monitor())) for x in problems)
    assert judge(dataclasses.replace(right, cells=wrong.cells, plan=wrong.plan))[0].solution.status == status


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cl.Robust(sale(), {"tast": [1.0]}), "did you mean 'taste'"),
        (lambda: cl.Robust(sale(), {"taste": [1.0, 2.0], "cost": [1.0]}), "scenarios.cost.*each of the 2"),
        (lambda: cl.Screening(sale(), {"taste": [1.0, 2.0]}, weights=[1, -1]), "weights"),
        (lambda: cl.Robust(cl.Robust(sale(), {"taste": [1.0]}), {"cost": [1.0]}), "one agent"),
        (lambda: cl.solve(cl.Robust(job(), {"c": [1.0]}), "paper"), "newton"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(cl.InputError, match=message):
        build()


def taxpayers(seed, count):
    """Types with five traits, drawn from a grid, so that the incentive constraints are far from convex."""
    types = dict(zip(TRAITS, np.random.default_rng(seed).permutation(_taxpayers(5))[:count].T, strict=True))

    def utility(a, t, wage, mu, needs, psi, gamma):
        return _utility(torch.clamp_min, t[0], t[1], wage, mu, needs, psi, gamma)

    citizen = cl.Problem(utility, utility, None, cl.Box(0.1, inf, shape=(2,)), params=dict.fromkeys(types, 2.0))
    return cl.Screening(citizen, types, constraints={"budget": lambda a, t: t[1] - t[0]})


def test_a_slow_solve_is_not_taken_for_rows_that_clash():
    assert cl.solve(taxpayers(4, 46)).certificate.deviation_gain < 1e-8


def test_another_barrier_finds_a_better_local_optimum(monkeypatch):
    best = cl.solve(taxpayers(1, 34)).u1
    monkeypatch.setattr(search, "_hop", lambda profiles: None)
    assert best > cl.solve(taxpayers(1, 34)).u1 + 1e-5


def test_a_scan_finds_a_distant_peak():
    def principal(a, t, centre):
        return torch.exp(-((t[0] - 4) ** 2)) + 2 * torch.exp(-((t[0] - centre) ** 2))

    problem = cl.Problem(principal, lambda a, t: t[0], None, cl.Box([0.0], [10.0]), params={"centre": 9.0})
    assert cl.solve(cl.Robust(problem, {"centre": [8.9, 9.1]})).u1 == pytest.approx(2 * np.exp(-0.01))


@pytest.mark.parametrize("count", [3, 26])
def test_types_with_effort_are_left_out_by_a_search(count):
    """Few types are searched depth first, and many by changing one at a time."""
    skills = np.linspace(1, 2, count)
    problem = cl.Problem(
        lambda a, t: (1 - t[1]) * a[0] - t[0] - 0.26,
        lambda a, t, skill: t[0] + t[1] * a[0] - a[0] ** 2 / (2 * skill),
        cl.Box([-5.0], [5.0]),
        cl.Box([-inf, 0.0], [inf, 2.0]),
        params={"skill": 1.0},
        reservation_utility=0.0,
    )
    surplus = skills**2 / 4 - 0.26
    solution = cl.solve(cl.Screening(problem, {"skill": skills}, exclusion=True))
    assert (solution.u1, solution.certificate.evidence) == (pytest.approx(surplus.clip(0).mean(), abs=1e-9), "search")
    assert solution.served.tolist() == (surplus > 0).tolist()
