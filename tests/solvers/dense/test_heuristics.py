"""Problems that the dense route solves only thanks to one of its heuristics. Each optimum is by hand."""

from math import inf, pi

import pytest
import torch
from helpers import follows, scalar_problem

import contract_lab as cl

pytestmark = pytest.mark.usefixtures("unread_kinks")

UNIT = cl.Box([0.0], [1.0])
ONE_START = cl.Newton(global_search=False)


def bump(x, at):
    return torch.exp(-30 * (x - at) ** 2)


def test_many_optima_widen_the_scan():
    """The ripples have a peak at every point of a lattice. Off the probes' lines, one of them is raised."""
    top = torch.tensor([0.7, 0.2], dtype=torch.float64)
    problem = cl.Problem(
        lambda a, t: (
            torch.cos(20 * pi * t).sum() - 0.1 * t.sum() + 3 * torch.relu(1 - 900 * (t - top).square().sum()) ** 3
        ),
        lambda a, t: follows(a[0], t[0]),
        UNIT,
        cl.Box(0.0, 1.0, shape=(2,)),
    )
    assert [x.u1 for x in cl.solve_many([problem] * 4, seed=range(4))] == pytest.approx([4.91] * 4, abs=1e-4)


def test_an_idle_action_is_released():
    problem = scalar_problem(
        lambda a, t: (0.99 - t) * a, lambda a, t: (t - 0.95) * a - a * a / 2, cl.Box([0], [inf]), UNIT
    )
    assert cl.solve(problem, ONE_START).t.item() == pytest.approx(0.97)


def test_a_probe_finds_a_spike_beside_the_best_run():
    problem = scalar_problem(lambda a, t: torch.exp(-(((t - 0.51) / 2e-5) ** 2)) - (t - 0.5) ** 2, follows, UNIT, UNIT)
    assert cl.solve(problem).t.item() == pytest.approx(0.51)


def test_two_flats_that_pay_only_together_are_found():
    problem = cl.Problem(
        lambda a, t: torch.relu(bump(a[0], 0.4) + bump(a[1], 0.6) - 1.2) ** 2 - 0.1 * t.sum(),
        lambda a, t: (t[0] - 0.3) * a[0] + (t[1] - 0.7) * a[1] - (a[2] - 0.5) ** 2,
        cl.Box(0.0, 1.0, shape=(3,)),
        cl.Box(0.0, 1.0, shape=(2,)),
    )
    assert cl.solve(problem).u1 == pytest.approx(0.64 - 0.1)


def test_a_flat_is_kept_while_another_is_sought():
    """The first two tasks repay the rate that leaves the agent indifferent, and the third does not."""
    costs, prices = torch.tensor([[0.3, 0.7, 0.5], [0.1, 0.1, 9.0]], dtype=torch.float64)
    problem = cl.Problem(
        lambda a, t: bump(a, 0.5).sum() - prices @ t,
        lambda a, t: (t + t * t - costs) @ a,
        cl.Box(0.0, 1.0, shape=(3,)),
        cl.Box(0.0, 1.0, shape=(3,)),
    )
    rates = ((1 + 4 * costs[:2]).sqrt() - 1) / 2
    assert cl.solve(problem).u1 == pytest.approx(2 + bump(costs.new_zeros(()), 0.5) - 0.1 * rates.sum())


def test_a_run_that_starts_on_a_crest_leaves_it():
    """The rate is 2.2 - t. The agent stays at the kink for rates from 1 to 3, and the best rate is 0.95."""
    problem = scalar_problem(
        lambda a, t: (t - 0.3) * a,
        lambda a, t: (2.2 - t) * a - a * a / 2 - 2 * torch.relu(a - 1),
        cl.Box([0.0], [inf]),
        cl.Box([0.0], [2.0]),
    )
    assert cl.solve(problem, ONE_START).t.item() == pytest.approx(1.25)


def test_a_run_goes_on_past_the_contract_at_which_the_action_meets_its_bound():
    problem = scalar_problem(lambda a, t: a - (t - 2) ** 2, follows, UNIT, cl.Box([0.0], [3.0]))
    assert cl.solve(problem, ONE_START).t.item() == pytest.approx(2)


def test_a_peak_that_only_the_fine_scan_sees_becomes_a_row():
    """The spike at 0.9 is worth t - 0.2, so the agent follows the contract only up to t = 0.2."""

    def agent(a, t):
        return torch.maximum(follows(a, t), t - 0.2 - 1e8 * (a - 0.90137) ** 2)

    problem = scalar_problem(lambda a, t: -((a - 0.4) ** 2), agent, UNIT, UNIT)
    assert cl.solve(problem).t.item() == pytest.approx(0.2)


def test_a_deviation_on_a_crest_has_the_slope_of_the_crest():
    """Work beats the crest if 0.75 t[0] + t[1] >= 0.6, and the cheapest such contract lies along that normal."""

    def agent(a, t):
        beyond = a[0] - t[0].sin()
        idle = 0.1 + t[0] / 4 + torch.minimum(2 * beyond, -3 * beyond)
        return torch.maximum(idle, t.sum() - 0.5 - (a[0] - 3) ** 2)

    problem = cl.Problem(lambda a, t: a[0] - t @ t, agent, cl.Box([-1.0], [4.0]), cl.Box(0.0, 1.0, shape=(2,)))
    assert cl.solve(problem).t.tolist() == pytest.approx([0.288, 0.384])
