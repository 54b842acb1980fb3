"""Textbook models on which a search can crawl, or stop at a corner that is no peak."""

import math
from math import inf

import pytest
import torch
from helpers import model_of
from scipy import optimize, stats
from torch import distributions as D

import contract_lab as cl
from contract_lab.forms.claims import End
from contract_lab.kernels.oracle import make_oracle
from contract_lab.solvers.dense import local, pool
from contract_lab.solvers.dense.runs import start_runs
from contract_lab.solvers.dense.task import Task

pytestmark = pytest.mark.usefixtures("unread_kinks")


def test_a_cara_utility_that_saturates_at_one():
    problem = cl.Problem(
        lambda a, t, x: x - t[0] - t[1] * x,
        lambda a, t, x: 1 - torch.exp(-2 * (t[0] + t[1] * x - a[0] ** 2 / 2)),
        cl.Box([0.0], [inf]),
        cl.Box(-inf, inf, shape=(2,)),
        noise=lambda a, t: D.Normal(a[0], 1.0),
        reservation_utility=0.0,
    )
    assert cl.solve(problem).t[1].item() == pytest.approx(1 / 3, abs=1e-7)


@pytest.mark.parametrize("solver", [cl.Newton(), cl.Newton(global_search=False)], ids=["search", "one start"])
def test_efforts_that_gain_only_together_leave_their_corner(solver):
    def output(a):
        return a[0] ** 0.3 * a[1] ** 0.4

    boxes = cl.Box(0.0, inf, shape=(2,)), cl.Box([0.0], [1.0])
    problem = cl.Problem(lambda a, t: (1 - t[0]) * output(a), lambda a, t: t[0] * output(a) - a.sum(), *boxes)
    assert cl.solve(problem, solver).u1 == pytest.approx(0.3 * (0.7**0.7 * 0.3**0.3 * 0.4**0.4) ** (1 / 0.3), rel=1e-8)


def test_a_wage_a_hair_above_zero_does_not_pass_for_participation():
    def wage(t, x):
        return t[0] + t[1] * torch.sigmoid(x)

    problem = cl.Problem(
        lambda a, t, x: x - wage(t, x),
        lambda a, t, x: 2 * wage(t, x).sqrt() - a[0] ** 2 / 2,
        cl.Box([0.0], [5.0]),
        cl.Box(0.0, 10.0, shape=(2,)),
        noise=lambda a, t: D.StudentT(3.0, a[0], 1.0),
        reservation_utility=1.0,
    )
    assert cl.solve(problem).u2 == pytest.approx(1.0, abs=1e-7)


def test_a_kink_among_several_actions_is_named():
    boxes = cl.Box(0.0, 5.0, shape=(2,)), cl.Box([0.0], [2.0])
    problem = cl.Problem(lambda a, t: (2 - t[0]) * a.min(), lambda a, t: t[0] * a.min() - a @ a / 2, *boxes)
    solution = cl.solve(problem, cl.Newton(starts=2), raise_on_failure=False)
    assert not solution.converged and "lies on a kink" in solution.remedy


def test_an_overtaken_run_goes_on_if_the_agent_does_not_obey_its_leader(monkeypatch):
    """The run at the lower peak looks best, but the agent would leave it."""
    problem = cl.Problem(
        lambda a, t: -a[0] - (t[0] - 1) ** 4,
        lambda a, t: 0.2 * a[0] - (a[0] ** 2 - 1) ** 2 + 0 * t[0],
        cl.Box([-2.0], [2.0]),
        cl.Box([0.0], [9.0]),
    )
    monkeypatch.setattr(local, "PACE_WINDOW", 3)
    task = Task(make_oracle(model_of(problem), True), cl.Newton())
    low, high = (optimize.brentq(lambda a: 0.2 - 4 * a * (a * a - 1), x - 0.3, x + 0.3) for x in (-1, 1))

    def starts():
        z = torch.tensor([[low, 1.0], [high, 1.1]], dtype=torch.float64)
        return start_runs(
            task, torch.zeros(2, dtype=torch.long), z, z.new_full((2, task.deviation_places, 1), torch.nan)
        )

    assert local.improve(task, starts()).end.tolist() == [End.STATIONARY, End.OVERTAKEN]
    found = pool.solve_runs(task, starts())
    assert found.runs.u1[pool.best_runs(found)].item() == pytest.approx(-high, abs=1e-9)


def test_starts_roughed_out_under_a_small_rule_end_at_the_true_optimum():
    problem = cl.Problem(
        lambda a, t, x: (2 - t[0]) * (x.sum() >= 9),
        lambda a, t, x: t[0] * (x.sum() >= 9) - a[0] ** 2 / 2,
        cl.Box([0.3], [2.0]),
        cl.Box([0.0], [2.0]),
        noise=lambda a, t: D.Poisson(a[0] * torch.tensor([5.0, 7.0])),
    )
    best = optimize.minimize_scalar(
        lambda a: (a / (12 * stats.poisson.pmf(8, 12 * a)) - 2) * stats.poisson.sf(8, 12 * a), bounds=(0.7, 1.2)
    )
    task = Task(make_oracle(model_of(problem), True), cl.Newton())
    assert task.roughly() is not task
    assert cl.solve(problem).u1 == pytest.approx(-best.fun, rel=1e-7)


def fined_by(law):
    return cl.Problem(
        lambda a, t, x: a[0] - t[0] - t[1] ** 2,
        lambda a, t, x: -torch.exp(-(t[0] + t[1] * (a[0] - x) - a[0] ** 2)),
        cl.Box([0.0], [3.0]),
        cl.Box([-3.0, 0.05], [3.0, 1.0]),
        noise=lambda a, t: law(),
        reservation_utility=-1.0,
    )


@pytest.mark.parametrize("law", [lambda: D.LogNormal(0.0, 0.5), lambda: D.StudentT(30.0)], ids=["lognormal", "t"])
def test_a_cara_expectation_that_does_not_exist_is_a_failure(law):
    assert cl.solve(fined_by(law), raise_on_failure=False).status in ("integration_error", "non_finite")


@pytest.mark.parametrize("pay", [lambda a, t, x: torch.relu(a + x.mean()), lambda a, t, x: 1.0 * (x.mean() > t)])
def test_a_switch_that_moves_among_very_many_shocks_is_refused(pay):
    def utility(a, t, x):
        return t[0] * pay(a[0], t[0], x) - a[0] ** 2

    unit = cl.Box([0.0], [1.0])
    with pytest.raises(cl.InputError, match="200 entries"):
        cl.solve(cl.Problem(utility, utility, unit, unit, noise=lambda a, t: D.Normal(torch.zeros(200), math.e)))
