"""Agents whose best action sits on a kink, and agents with exponential utility."""

from math import inf

import pytest
import torch
import torch.distributions as D
from helpers import slow

import contract_lab as cl

pytestmark = pytest.mark.usefixtures("unread_kinks")

SQUARE = cl.Box([0.0, 0.0], [3.0, 3.0])


def test_pay_that_is_capped_at_a_quota():
    # The rate need only equal the quota, so u1 = 2 a - 1.1 a^2.
    problem = cl.Problem(
        lambda a, t: 2 * a[0] - t[0] * torch.minimum(a[0], t[1]) - 0.1 * t[1] ** 2,
        lambda a, t: t[0] * torch.minimum(a[0], t[1]) - a[0] ** 2 / 2,
        cl.Box([0.0], [3.0]),
        SQUARE,
    )
    solution = cl.solve(problem)
    assert [*solution.a.tolist(), *solution.t.tolist(), solution.u1] == pytest.approx([1 / 1.1] * 4, abs=1e-7)


def test_a_quota_on_uniform_output_attains_the_first_best():
    def pay(t, x):
        return torch.where(x >= t[1], t[0], 0.0)

    problem = cl.Problem(
        lambda a, t, x: x - pay(t, x),
        lambda a, t, x: 2 * pay(t, x).sqrt() - a[0] ** 2 / 2,
        cl.Box([0.0], [2.0]),
        SQUARE,
        noise=lambda a, t: D.Uniform(a[0], a[0] + 1),
        reservation_utility=1.0,
    )
    a = cl.solve(problem).a.item()
    assert a**3 + 2 * a == pytest.approx(4, abs=1e-6)


@pytest.mark.parametrize(("value", "best"), [(1.0, 0.5), (3.0, 1.0), (9.0, 3.5)])
@pytest.mark.parametrize("search", [True, False])
def test_overtime_that_costs_more_is_bought_only_when_it_pays(value, best, search):
    # The rate is a below the kink at 1, and a + 2 above it.
    problem = cl.Problem(
        lambda a, t, value: (value - t[0]) * a[0],
        lambda a, t: t[0] * a[0] - a[0] ** 2 / 2 - 2 * torch.relu(a[0] - 1),
        cl.Box([0.0], [inf]),
        cl.Box([0.0], [9.0]),
        params={"value": value},
    )
    solution = cl.solve(problem, cl.Newton(global_search=search))
    if search or value == 1:
        assert solution.a.item() == pytest.approx(best, abs=1e-7)
    if solution.a.item() == pytest.approx(1):
        assert solution.t.item() == pytest.approx(1, abs=1e-7)
        with pytest.raises(cl.InputError, match="kink"):
            solution.statics("value")


def test_a_rival_on_a_crest_that_moves_with_the_contract():
    # The agent may idle at the kink a = t / 2, worth 0.1 + t / 4, or work at a = 3, worth t - 0.5.
    def agent(a, t):
        idle = 0.1 + t[0] / 4 - 2 * (a[0] - t[0] / 2).abs()
        return torch.maximum(idle, t[0] - 0.5 - (a[0] - 3) ** 2)

    solution = cl.solve(cl.Problem(lambda a, t: a[0] - t[0], agent, cl.Box([-1.0], [4.0]), cl.Box([0.0], [2.0])))
    assert (solution.a.item(), solution.t.item()) == pytest.approx((3, 0.8), abs=1e-7)
    assert sum(solution.certificate.active.values()) == pytest.approx(1 / 0.75, rel=1e-5)


@pytest.mark.parametrize("offset", [0.0, *slow(1.0)])
def test_exponential_utility_on_an_open_box_takes_few_steps(offset):
    problem = cl.Problem(
        lambda a, t, x: x - t[0] - t[1] * x,
        lambda a, t, x: offset - torch.exp(-2 * (t[0] + t[1] * x - a[0] ** 2 / 2)),
        cl.Box([-inf], [inf]),
        cl.Box(-inf, inf, shape=(2,)),
        noise=lambda a, t: D.Normal(a[0], 1.0),
        reservation_utility=offset - 1,
    )
    solution = cl.solve(problem, cl.Newton(outer_steps=40))
    assert (solution.t[1].item(), solution.u1) == pytest.approx((1 / 3, 1 / 6), abs=1e-7)
