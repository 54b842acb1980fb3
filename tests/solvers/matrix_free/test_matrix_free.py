from math import inf

import numpy as np
import pytest
import torch
from helpers import LINE, error, status_of

import contract_lab as cl
from contract_lab.environments import Banded, CoupledTasks, Dense, LowRank, Multitask

ONE_START = cl.Newton(starts=1)


def open_box(size):
    return cl.Box(-inf, inf, shape=(size,))


def quadratic(a, t):
    return t @ a - a @ a / 2


def onto_ball(x):
    return x / x.norm().clamp_min(1)


def matrices(size):
    """Each kind of matrix, with the same one written out."""
    rng = np.random.default_rng(0)
    basis, factors = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(2, size))
    full = basis * np.geomspace(0.03, 30, size) @ basis.T
    banded = 2 * np.eye(size) + sum(w * (np.eye(size, k=k) + np.eye(size, k=-k)) for k, w in ((1, 0.6), (2, -0.3)))
    return {
        "dense": (Dense(matrix=(full + full.T) / 2), full),
        "banded": (Banded(diagonal=2.0, bands=(0.6, -0.3)), banded),
        "low rank": (LowRank(diagonal=0.5, factors=factors), 0.5 * np.eye(size) + factors.T @ factors),
    }


@pytest.mark.parametrize("size", [4, 40])
@pytest.mark.parametrize(("cost", "noise"), [("dense", "banded"), ("banded", "low rank"), ("low rank", "dense")])
def test_coupled_tasks_reach_the_closed_form(size, cost, noise):
    (cost, c), (noise, sigma), v = matrices(size)[cost], matrices(size)[noise], np.linspace(-1, 2, size)
    model = CoupledTasks(tasks=size, r=0.7, v=v, cost_matrix=cost, covariance=noise, u_res=0.3)
    slopes = np.linalg.solve(np.eye(size) + 0.7 * c @ sigma, v)
    solution = cl.solve(model, ONE_START)
    assert error(solution.t[1:], slopes) < 1e-8
    assert error(solution.a, np.linalg.solve(c, slopes)) < 1e-8
    assert error(model.optimum()[1][1:], slopes) < 1e-10
    assert solution.u2 == pytest.approx(0.3)
    assert solution.certificate.identified


def test_tasks_of_very_different_sizes():
    model = Multitask(tasks=100, c=np.geomspace(1e-3, 1e3, 100))
    assert error(cl.solve(model, ONE_START).t[1:], model.optimum()[1][1:]) < 1e-8


def test_a_sweep_of_large_problems_and_its_statics():
    model = CoupledTasks(tasks=300)
    below, middle, above = cl.sweep(model, {"r": [0.999, 1.0, 1.001]}, ONE_START)
    assert error(middle.statics("r").t, ((above.t - below.t) / 2e-3).numpy()) < 1e-5


@pytest.mark.parametrize(("size", "upper"), [(20, 1.0), (50, inf), (50, 1.0)])
def test_bounded_actions_with_kinks(size, upper):
    v = torch.linspace(-1, 3, size, dtype=torch.float64)
    problem = cl.Problem(lambda a, t: v @ a - t @ t, quadratic, cl.Box(0, upper, shape=(size,)), open_box(size))
    assert error(cl.solve(problem, ONE_START).t, (v / 2).clamp(0, upper).numpy()) < 1e-7


def test_participation_statics_and_first_best():
    v = torch.linspace(0.5, 2, 12, dtype=torch.float64)
    problem = cl.Problem(
        lambda a, t: v @ a - t[0] - t[1:] @ a,
        lambda a, t, k: t[0] + quadratic(a, t[1:]) - k * t[1:] @ t[1:] / 2,
        open_box(12),
        open_box(13),
        reservation_utility=1.0,
        params={"k": 1.0},
    )
    solution = cl.solve(problem)
    assert error(solution.t[1:], v.numpy() / 2) < 1e-8
    assert solution.certificate.active == {"participation": pytest.approx(1)}
    assert error(solution.statics("k").t[1:], -v.numpy() / 4) < 1e-6
    assert cl.agency_cost(solution) == pytest.approx(float(v @ v) / 4)


def test_a_target_action():
    problem = cl.Problem(lambda a, t: -t @ t, quadratic, open_box(12), open_box(12), target_action=np.arange(12.0))
    assert error(cl.solve(problem, ONE_START).t, np.arange(12.0)) < 1e-8


def test_mirrlees_tie_inside_a_large_action():
    def agent(a, t):
        return t[0] * torch.exp(-((a[0] + 1) ** 2)) + torch.exp(-((a[0] - 1) ** 2)) - a[1:] @ a[1:]

    solution = cl.solve(cl.Problem(lambda a, t: -((t[0] - 2) ** 2) - (a[0] - 1) ** 2, agent, open_box(12), LINE))
    assert solution.u1 == pytest.approx(-1.0018059079696253, abs=1e-7)
    assert solution.certificate.first_order_approach_holds is False


def test_custom_projections():
    v = torch.tensor([3.0, 4.0], dtype=torch.float64)
    ball = cl.Projected(onto_ball, (2,))
    on_contract = cl.Problem(lambda a, t: v @ a, quadratic, open_box(2), ball)
    assert error(cl.solve(on_contract).t, [0.6, 0.8]) < 1e-8
    assert (
        error(cl.solve(on_contract, cl.Paper(outer_steps=60, inner_step_size=0.9, outer_step_size=0.1)).t, [0.6, 0.8])
        < 1e-3
    )
    solution = cl.solve(cl.Problem(lambda a, t: v @ a - (t - v) @ (t - v), quadratic, ball, open_box(2)))
    assert error(solution.t, [3, 4]) < 1e-7
    assert error(solution.a, [0.6, 0.8]) < 1e-7


@pytest.mark.parametrize(
    ("principal", "agent", "settings", "status"),
    [
        (lambda a, t: a.sum(), quadratic, {}, "unbounded_principal"),
        (lambda a, t: a.tanh().sum(), quadratic, {}, "unbounded_principal"),
        (lambda a, t: -t @ t, lambda a, t: t @ a + a @ a, {}, "unbounded_agent"),
        (lambda a, t: a[1:].sum() - t @ t, lambda a, t: quadratic(a[1:], t[1:]), {}, "singular_hessian"),
        (lambda a, t: (-1 - t @ t).log(), quadratic, {}, "non_finite"),
        (
            lambda a, t: a.sum() - t @ t,
            lambda a, t: t @ a - (torch.arange(1.0, 13) ** 3 * a) @ a,
            {"cg_steps": 2, "outer_steps": 3, "inner_steps": 3},
            "cg_breakdown",
        ),
    ],
)
def test_failures_of_a_large_problem(principal, agent, settings, status):
    assert (
        status_of(cl.Problem(principal, agent, open_box(12), open_box(12)), cl.Newton(starts=1, **settings)) == status
    )


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_do_not_matter_without_a_hessian(factor):
    problem = cl.Problem(
        lambda a, t: factor * (a.sum() - (t**4).sum() - t @ t),
        lambda a, t: quadratic(a, t) / factor,
        open_box(12),
        open_box(12),
    )
    t = cl.solve(problem).t
    assert (4 * t**3 + 2 * t - 1).abs().max() < 1e-8


@pytest.mark.slow
def test_many_equal_tasks_whose_sums_round_alike():
    model = CoupledTasks(tasks=300_000)
    solution = cl.solve(model)
    assert np.abs(solution.a.numpy() - model.optimum()[0]).max() < cl.Newton().tolerance


def test_one_stiff_direction_does_not_hide_the_rest():
    model = CoupledTasks(tasks=10_000, covariance=LowRank())
    assert np.abs(cl.solve(model).t.numpy()[1:] - model.optimum()[1][1:]).max() < cl.Newton().tolerance
