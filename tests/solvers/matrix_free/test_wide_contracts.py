"""A few actions with many contract entries: tables of wages, and networks."""

import copy
import dataclasses

import numpy as np
import pytest
import torch
from helpers import model_of
from scipy import optimize, stats
from torch import distributions as D
from torch import nn

import contract_lab as cl
from contract_lab.core.monitor import Monitor
from contract_lab.forms.claims import Assignment, End
from contract_lab.solvers.matrix_free import by_action, route, sqp
from contract_lab.verify.judge import judge


def table_of_wages(size, outside, **more):
    def wage(t, x):
        return (t * (torch.arange(size) == x)).sum()

    return cl.Problem(
        lambda a, t, x: 10 * x / (size - 1) - wage(t, x),
        lambda a, t, x: 2 * torch.sqrt(wage(t, x)) - 4 * a[0] ** 2,
        cl.Box([0.01], [0.99]),
        cl.Box(0, 50, shape=(size,)),
        noise=lambda a, t: D.Binomial(size - 1, a[0]),
        reservation_utility=outside,
        **more,
    )


def cheapest_table(size, outside, a):
    """Holmström's condition: the root of the wage is linear in the score, down to the floor."""
    x = np.arange(size)
    mass, score = stats.binom.pmf(x, size - 1, a), (x - (size - 1) * a) / (a * (1 - a))

    def roots(y):
        return np.clip(y[0] + y[1] * score, 0, 50**0.5)

    y = optimize.root(
        lambda y: [mass @ (2 * roots(y)) - 4 * a * a - outside, mass * score @ (2 * roots(y)) - 8 * a], [1, 0.01]
    ).x
    return roots(y) ** 2, 10 * a - mass @ roots(y) ** 2


def test_a_table_of_wages_meets_holmstroms_condition():
    size, outside = 100, 2.0
    solution = cl.solve(table_of_wages(size, outside), cl.Newton(starts=2))
    best = optimize.minimize_scalar(lambda a: -cheapest_table(size, outside, a)[1], bounds=(0.4, 0.9))
    assert solution.u1 == pytest.approx(-best.fun, rel=1e-8)
    wages = cheapest_table(size, outside, float(solution.a))[0]
    likely = stats.binom.pmf(np.arange(size), size - 1, float(solution.a)) > 1e-9
    assert solution.t.numpy()[likely] == pytest.approx(wages[likely], abs=1e-6)


@pytest.mark.slow
def test_a_table_under_which_quitting_work_binds():
    """The right value is that of a convex program over 4,901 deviations."""
    problem = dataclasses.replace(table_of_wages(30, 0.5), contract=cl.Box(1, 51, shape=(30,)))
    solution = cl.solve(problem, cl.Newton(starts=1))
    assert solution.u1 == pytest.approx(4.045448894 - 1, abs=1e-7)
    assert solution.certificate.first_order_approach_holds is False


@pytest.mark.slow
def test_the_cheapest_table_for_a_target():
    solution = cl.solve(table_of_wages(20, 0.5, target_action=[0.6]), cl.Newton(starts=1))
    wages, u1 = cheapest_table(20, 0.5, 0.6)
    assert solution.u1 == pytest.approx(u1, rel=1e-8)
    assert (solution.t.numpy() == 0).tolist() == (wages == 0).tolist()


def network(seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Linear(6, 1), nn.Softplus())


def holmstroms_example(module):
    """The best free wage is (x + 1/2)^2 / 4, for which a = 1/2 and u1 = 3/16."""
    return cl.Problem(
        lambda a, t, x: x - t(x.reshape(1))[0],
        lambda a, t, x, c: 2 * torch.sqrt(t(x.reshape(1))[0]) - c * a[0] ** 2,
        cl.Box([0.05], [2.0]),
        module,
        noise=lambda a, t: D.Exponential(1 / a[0]),
        reservation_utility=0.75,
        params={"c": 1.0},
    )


def test_a_module_is_trained_to_the_free_optimum_and_left_untouched():
    module = network()
    before = copy.deepcopy(module.state_dict())
    solution = cl.solve(holmstroms_example(module), cl.Newton(starts=1))
    assert 3 / 16 * (1 - 1e-3) < solution.u1 <= 3 / 16
    assert float(solution.a) == pytest.approx(0.5, abs=5e-3)
    assert solution.certificate.identified is False
    assert any("not unique" in note for note in solution.notes)
    x = torch.tensor([[0.2], [0.5], [1.0]], dtype=torch.float64)
    assert torch.allclose(solution.module(x), (x + 0.5) ** 2 / 4, atol=0.01)
    assert all(
        torch.equal(value, before[name]) and value.dtype == torch.float32 for name, value in module.state_dict().items()
    )


@pytest.mark.parametrize("climbs", [True, False], ids=["a sound climb", "a broken climb"])
def test_a_network_that_is_only_said_to_have_settled_is_caught(monkeypatch, climbs):
    monkeypatch.setattr(sqp.Sqp, "_creep", lambda self: End.STATIONARY if len(self.trail) > 3 else None)
    monkeypatch.setattr(by_action, "_solved", lambda *args: by_action._choosing_the_action(*args)[0])
    assignment = Assignment(model_of(holmstroms_example(network())), cl.Newton(global_search=False), cl.Integration())
    with torch.no_grad():
        (proposal,) = route.propose(assignment, Monitor())
        if not climbs:
            monkeypatch.setattr("contract_lab.numerics.lbfgs.line_search", lambda *args: None)
        ((solution, _),) = judge(proposal)
    assert proposal.candidates[0].end == End.STATIONARY
    assert solution.u1 < 3 / 16 * (1 - 1e-4)
    assert solution.certificate.principal_stationarity > 10 * cl.Newton().tolerance


def test_the_first_best_of_a_network_is_a_flat_wage_and_is_soon_found():
    best = optimize.minimize_scalar(lambda a: ((0.75 + a * a) / 2) ** 2 - a, bounds=(0.05, 2))
    solution = cl.first_best(holmstroms_example(network()))
    assert solution.u1 == pytest.approx(-best.fun, rel=1e-6)
    assert solution.steps < 300


def test_frozen_and_shared_weights_and_a_modules_own_methods():
    class Rates(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.fixed = nn.Linear(1, 1, bias=False), nn.Parameter(torch.tensor(2.0), requires_grad=False)
            self.again = self.first

        def rate(self):
            return (self.first.weight + self.again.weight).sum() / self.fixed

    problem = cl.Problem(
        lambda a, t: (1 - t.rate()) * a[0], lambda a, t: t.rate() * a[0] - a[0] ** 2 / 2, cl.Box([0], [5]), Rates()
    )
    problem = dataclasses.replace(problem, principal=lambda a, t: (3 - t.rate()) * a[0])
    solution = cl.solve(problem)
    assert solution.t.tolist() == pytest.approx([1.5])
    assert solution.module.rate().item() == pytest.approx(1.5)


def test_a_module_that_cannot_be_a_contract_is_refused():
    with pytest.raises(cl.InputError, match="require a gradient"):
        holmstroms_example(nn.Tanh())
    with pytest.raises(cl.InputError, match="the module itself"):
        cl.solve(holmstroms_example(lambda: network()))


def under_exponential_output(wage, contract):
    """Holmström's example, whose free wage is worth 0.1875."""
    return cl.Problem(
        lambda a, t, x: x - wage(t, x),
        lambda a, t, x: 2 * wage(t, x).sqrt() - a[0] ** 2,
        cl.Box([0.05], [2.0]),
        contract,
        noise=lambda a, t: D.Exponential(1 / a[0]),
        reservation_utility=0.75,
    )


@pytest.mark.slow
def test_a_network_with_kinks_and_dead_units():
    torch.manual_seed(1)
    network = nn.Sequential(nn.Linear(1, 16), nn.ReLU(), nn.Linear(16, 1), nn.Softplus())
    solution = cl.solve(under_exponential_output(lambda t, x: t(x.reshape(1))[0], network), cl.Newton(starts=1))
    assert 0.999 * 0.1875 < solution.u1 <= 0.1875


@pytest.mark.slow
def test_a_wage_with_many_knots():
    knots = torch.linspace(0, 3, 20, dtype=torch.float64)
    problem = under_exponential_output(lambda t, x: t[0] + t[1:] @ torch.relu(x - knots), cl.Box(0, 2, shape=(21,)))
    assert 0.999 * 0.1875 < cl.solve(problem, cl.Newton(starts=1)).u1 <= 0.1875
