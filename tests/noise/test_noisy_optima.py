"""Whole solves under noise that is hard to integrate, against closed forms or an independent search."""

import pytest
import torch
from torch import distributions as D

import contract_lab as cl


def profit_share(pay, noise, actions, contracts, cost, revenue=lambda x: x, **more):
    return cl.Problem(
        lambda a, t, x: revenue(x) - pay(t, x),
        lambda a, t, x: pay(t, x) - cost * (a * a).sum(),
        actions,
        contracts,
        noise=noise,
        **more,
    )


def per_unit(margin, noise):
    """With a mean margin of m on each unit, the rate is m / 2."""
    box = cl.Box([0], [2])
    return cl.Problem(lambda a, t, x: a[0] * (margin(x) - t[0]), lambda a, t: t @ a - a @ a / 2, box, box, noise=noise)


def test_a_quota_on_a_large_count_at_every_scale():
    problem = profit_share(
        lambda t, x: t[0] * (x >= 101),
        lambda a, t, usual: D.Poisson(usual + a[0]),
        *(cl.Box([0], [12]), cl.Box([0], [10]), 0.02, lambda x: x - 100),
        params={"usual": 1.0},
    )
    out_of_reach, near = cl.sweep(problem, {"usual": [1.0, 100.0]})
    assert (out_of_reach.u1, near.u1) == pytest.approx((-99, 1.27960814))  # from exact tail sums and a grid
    assert near.converged


def test_a_bonus_for_leading_a_peer():
    problem = profit_share(
        lambda t, x: t[0] * (x[0] - x[1] > 1),
        lambda a, t: (D.Normal(a[0], 1.0), D.Normal(0.0, 1.0)),
        *(cl.Box([0], [6]), cl.Box([0], [5]), 0.1, lambda x: x[0]),
    )
    solution = cl.solve(problem)
    assert (solution.u1, solution.t.item()) == pytest.approx((0.77818643, 1.16674503))  # from the normal's cdf
    assert solution.certificate.integration == "quadrature"


def test_options_on_two_supports_that_move():
    problem = profit_share(
        lambda t, x: t[0] * torch.relu(x - 0.5).sum(),
        lambda a, t: D.Uniform(a - 1, a + 1),
        *(cl.Box(0, 1.5, shape=(2,)), cl.Box([0], [1.5]), 0.5, torch.sum),
    )
    assert cl.solve(problem).t.item() == pytest.approx(1.2)  # each option is worth (a + 1/2)^2 / 4


def test_a_rare_disaster_is_kept():
    problem = per_unit(lambda x: 1 + x, lambda a, t: cl.WithAtom(D.Normal(-4000.0, 1.0), 1 - 1e-4))
    assert cl.solve(problem).t.item() == pytest.approx(0.3)


def test_many_shocks_with_no_quantile_meet_the_tolerance():
    solution = cl.solve(per_unit(lambda x: x[0], lambda a, t: D.Gamma(torch.full((30,), 2.0), 2.0)))
    assert solution.t.item() == pytest.approx(0.5, rel=1e-3)
