"""Each start and move of the search, on a model that needs it. The route runs alone, so that no other can step in."""

from math import inf

import numpy as np
import pytest
import torch
from helpers import model_of
from scipy import optimize
from torch import distributions as D

import contract_lab as cl
from contract_lab.core.monitor import Monitor
from contract_lab.forms.claims import Assignment
from contract_lab.solvers.matrix_free import route
from contract_lab.verify.judge import judge

ONE_START, LOCAL = cl.Newton(starts=1, compile=False), cl.Newton(global_search=False, compile=False)


def solved(problem, settings):
    with torch.no_grad():
        (proposal,) = route.propose(Assignment(model_of(problem), settings, cl.Integration()), Monitor())
        ((solution, _),) = judge(proposal)
    assert solution.converged
    return solution


def box(lower, upper, size):
    return cl.Box(lower, upper, shape=(size,))


def uniforms(size, seed):
    return torch.from_numpy(np.random.default_rng(seed).uniform(size=(2, size)))


def test_a_random_start_finds_the_higher_of_two_peaks():
    problem = cl.Problem(
        lambda a, t: -((a.mean() ** 2 - 1) ** 2) - t[0] / 4,
        lambda a, t: t[0] * a.sum() - a @ a / 2,
        box(-inf, inf, 10),
        box(-2, 2, 1),
    )
    assert solved(problem, cl.Newton(compile=False)).t.item() == pytest.approx(min(np.roots([4, 0, -4, 0.25]).real))


def test_the_agent_is_moved_to_the_peak_that_it_was_kept_from():
    """The peak near 1 is the agent's best up to t = 1. The principal wants t = 2, and the peak near -1."""

    def agent(a, t):
        return t[0] * torch.exp(-4 * (a[0] + 1) ** 2) + torch.exp(-4 * (a[0] - 1) ** 2) - a[1:] @ a[1:]

    problem = cl.Problem(lambda a, t: -((t[0] - 2) ** 2) - (a[0] + 1) ** 2, agent, box(-inf, inf, 4), box(-inf, inf, 1))
    assert solved(problem, ONE_START).u1 == pytest.approx(0, abs=1e-9)


def test_one_rate_steps_over_the_ripples_of_many_thresholds():
    value, threshold = uniforms(30, 1)
    problem = cl.Problem(
        lambda a, t: (1.5 * value + 0.5 - t) @ a,
        lambda a, t: 20 * (t - threshold) @ a - a @ a / 2,
        box(0, 1, 30),
        box(0, 2, 1),
    )
    rates = torch.cat([torch.linspace(0, 2, 200_001, dtype=torch.float64), threshold + 0.05])[:, None]
    best = ((1.5 * value + 0.5 - rates) * (20 * (rates - threshold)).clamp(0, 1)).sum(1).max()
    assert solved(problem, ONE_START).u1 == pytest.approx(float(best), rel=1e-7)


def test_a_task_that_is_barely_worth_doing_is_done():
    threshold = 0.5 + uniforms(20, 0)[0]
    effort = torch.where(torch.arange(20) % 2 == 0, 1e-5, 1.0).double()
    problem = cl.Problem(
        lambda a, t: (threshold + 2 * effort - t) @ a,
        lambda a, t: (t - threshold) @ a - a @ a / 2,
        box(0, inf, 20),
        box(0, 5, 20),
    )
    assert solved(problem, LOCAL).a.tolist() == pytest.approx(effort.tolist(), abs=1e-7)


def test_a_linear_agent_is_held_at_the_end_that_the_principal_prefers():
    value, threshold = uniforms(12, 0)
    problem = cl.Problem(lambda a, t: (value - t) @ a, lambda a, t: (t - threshold) @ a, box(0, 1, 12), box(0, 5, 12))
    assert solved(problem, LOCAL).u1 == pytest.approx(float((value - threshold).clamp_min(0).sum()))


def test_tasks_start_open_where_their_first_effort_is_a_loss():
    """No release is tried at a task whose marginal value is negative at 0, though it pays at a larger effort."""
    problem = cl.Problem(
        lambda a, t: (6 * a * a - 4 * a**3 - t * a).sum(),
        lambda a, t: (t - 1) @ a - a @ a / 20,
        box(0, 2, 10),
        box(0, 3, 10),
    )
    best = optimize.minimize_scalar(lambda a: 4 * a**3 - 6 * a * a + (1 + a / 10) * a, bounds=(0.5, 2))
    assert solved(problem, LOCAL).u1 == pytest.approx(-10 * best.fun, rel=1e-7)


def wage_table(revenue, size=6):
    def wage(t, x):
        return (t * (torch.arange(size) == x)).sum()

    return cl.Problem(
        lambda a, t, x: revenue(a[0]) - wage(t, x),
        lambda a, t, x: 2 * wage(t, x).sqrt() - a[0] ** 2 / 2,
        cl.Box([0.05], [0.95]),
        box(0, 50, size),
        noise=lambda a, t: D.Binomial(size - 1, a[0]),
        reservation_utility=4.0,
    )


def bump(a, centre):
    return torch.exp(-(((a - centre) / 0.1) ** 2))


def test_a_table_is_tried_for_actions_across_the_domain():
    solution = solved(wage_table(lambda a: bump(a, 0.45) + 3 * bump(a, 0.82)), cl.Newton(starts=3, compile=False))
    assert solution.a.item() == pytest.approx(0.82, abs=0.01)


def test_a_flat_table_is_tried_for_the_least_action():
    solution = solved(wage_table(lambda a: bump(a, 0.45) + 3 * bump(a, 0.0)), ONE_START)
    assert solution.t.tolist() == pytest.approx([(2 + 0.05**2 / 4) ** 2] * 6, rel=1e-5)
