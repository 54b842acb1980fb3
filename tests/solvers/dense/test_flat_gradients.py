"""Optima that a zero or an infinite gradient hides."""

from math import inf

import numpy as np
import pytest
import torch
from helpers import scalar_problem
from scipy import optimize, stats
from torch import distributions as D

import contract_lab as cl

UNIT = cl.Box([0.0], [1.0])


def piece_rates(count):
    """Task i is worth v and costs f a + a^2 / 2, so the best effort is max(v - f, 0) / 2."""
    v, f = torch.from_numpy(np.random.default_rng(count).uniform(0, [[2], [1]], (2, count)))
    boxes = cl.Box(0, inf, shape=(count,)), cl.Box(0, 2, shape=(count,))
    return cl.Problem(lambda a, t: (v - t) @ a, lambda a, t: (t - f) @ a - a @ a / 2, *boxes), (v - f).clamp_min(0) / 2


@pytest.mark.parametrize("solver", [cl.Newton(), cl.Newton(global_search=False)], ids=["search", "one start"])
def test_idle_tasks_are_released(solver):
    problem, best = piece_rates(7)
    assert cl.solve(problem, solver).a.tolist() == pytest.approx(best.tolist(), abs=1e-8)


@pytest.mark.parametrize("zero", [0.0, 0.37])
def test_an_agent_who_is_wholly_indifferent_does_as_the_principal_likes(zero):
    problem = scalar_problem(
        lambda a, t: torch.exp(-40 * (a - 0.8) ** 2) - t,
        lambda a, t: (t - zero) * torch.sin(5 * a),
        cl.Box([0.0], [1.5]),
        UNIT,
    )
    solution = cl.solve(problem)
    assert [solution.t.item(), solution.a.item(), solution.u1] == pytest.approx([zero, 0.8, 1 - zero], abs=1e-7)


def test_indifference_to_one_task_of_two():
    problem = cl.Problem(
        lambda a, t: (1 - t[0]) * a[0] + torch.exp(-40 * (a[1] - 0.7) ** 2) - t[1],
        lambda a, t: t[0] * a[0] - a[0] ** 2 / 2 + t[1] * a[1] * (0.4 - a[1]),
        cl.Box(0, 1, shape=(2,)),
        cl.Box(0, 1, shape=(2,)),
    )
    assert cl.solve(problem).u1 == pytest.approx(1.25, abs=1e-8)


@pytest.mark.parametrize("power", [0.25, 0.5, 0.8])
@pytest.mark.parametrize("wealth", [0.0, 2.0])
def test_a_root_of_the_lowest_wage(power, wealth):
    # Failure is paid the floor, where utility is 0, and success w with w^p = 2 a: u1 = a (4 - w) + wealth.
    problem = cl.Problem(
        lambda a, t, x: 4 * x - t[0] * (1 - x) - t[1] * x,
        lambda a, t, x: (wealth + t[0] * (1 - x) + t[1] * x) ** power - a[0] ** 2,
        UNIT,
        cl.Box(-wealth, 9, shape=(2,)),
        noise=lambda a, t: D.Bernoulli(a[0]),
    )
    w = 4 * power / (1 + power)
    solution = cl.solve(problem)
    assert solution.t.tolist() == pytest.approx([-wealth, w - wealth], abs=1e-7)
    assert solution.u1 == pytest.approx(w**power / 2 * (4 - w) + wealth, abs=1e-9)
    assert not solution.notes


def test_a_wage_just_off_a_roots_edge():
    solution = cl.solve(
        scalar_problem(lambda a, t: 1e-3 * a - t, lambda a, t: t.sqrt() * a - a * a / 2, cl.Box([0], [inf]), UNIT)
    )
    assert solution.t.item() == pytest.approx(2.5e-7, rel=1e-5)


@pytest.mark.parametrize("power", [1.2, 1.5, 2.5])
def test_an_idle_task_whose_cost_has_no_curvature_at_zero(power):
    problem = cl.Problem(
        lambda a, t: (1 - t[0]) * a[0] + 0.01 * a[1].sqrt(),
        lambda a, t: t[0] * a[0] - 0.2 * a[1] - (a**power).sum(),
        cl.Box(0, 2, shape=(2,)),
        UNIT,
    )
    share = 1 / power
    assert cl.solve(problem).a.tolist() == pytest.approx([(share / power) ** (1 / (power - 1)), 0], abs=1e-7)


def test_a_nan_in_the_branch_that_where_drops():
    def value(gain):
        return torch.where(gain >= 0, gain**0.88, -2.25 * (-gain) ** 0.88)

    problem = cl.Problem(
        lambda a, t, x: (3 - t[0]) * x,
        lambda a, t, x: value(t[0] * x - 0.2) - 2 * a[0] ** 2,
        UNIT,
        cl.Box([0.0], [3.0]),
        noise=lambda a, t: D.Bernoulli(a[0]),
    )
    best = optimize.minimize_scalar(
        lambda t: -(3 - t) * ((t - 0.2) ** 0.88 + 2.25 * 0.2**0.88) / 4, bounds=(0.2, 3), options={"xatol": 1e-12}
    )
    solution = cl.solve(problem)
    assert (solution.u1, solution.notes) == (pytest.approx(-best.fun, abs=1e-9), ())


@pytest.mark.parametrize(("starts", "seed"), [(8, 0), (2, 2)], ids=["usual", "only a hop finds it"])
def test_a_quota_on_a_count_under_participation(starts, seed):
    problem = cl.Problem(
        lambda a, t, x: x - t[0] - t[1] * (x >= t[2]),
        lambda a, t, x: torch.log(t[0] + t[1] * (x >= t[2])) - 2 * a[0] ** 2,
        cl.Box([0.05], [0.95]),
        cl.Box([0.05, 0.0, 0.0], [20.0, 20.0, 20.0]),
        noise=lambda a, t: D.Binomial(20, a[0]),
        reservation_utility=0.5,
        target_action=[0.6],
    )

    def cost(quota):  # the first-order condition gives the ratio of the two wages, and participation their level
        grid, chance = np.linspace(0.05, 0.95, 901), stats.binom.sf(quota - 1, 20, 0.6)
        spread = 4 * 0.6 / (20 * stats.binom.pmf(quota - 1, 19, 0.6))
        low = 0.5 + 0.72 - chance * spread
        obeyed = (low + spread * stats.binom.sf(quota - 1, 20, grid) - 2 * grid**2).max() < 0.5 + 1e-9
        return np.exp(low) * (1 - chance + chance * np.exp(spread)) if obeyed and low > np.log(0.05) else inf

    solution = cl.solve(problem, cl.Newton(starts=starts), seed=seed)
    assert solution.u1 == pytest.approx(12 - min(map(cost, range(8, 17))), abs=1e-7)
