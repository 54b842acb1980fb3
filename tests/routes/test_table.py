"""Each kind of problem goes down its own route, and its solution says why."""

import dataclasses
from math import inf

import pytest
import torch
from finite_models import free_wage
from helpers import follows, model_of, scalar_problem
from torch import distributions as D

import contract_lab as cl
from contract_lab.environments import CoupledTasks, Finite, MoralHazard, Team, wages
from contract_lab.routes.table import Request, routes_for


def tasks(count, lowest=-inf):
    action, contract = cl.Box(lowest, inf, shape=(count,)), cl.Box(0.0, 1.0, shape=(count,))
    return cl.Problem(lambda a, t: (1 - t) @ a, lambda a, t: t @ a - a @ a / 2, action, contract)


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (cl.Repeated(free_wage(), discount=0.9), ["repeated"]),
        (Finite(), ["choices"]),
        (MoralHazard(wage=wages.Free()), ["free wage"]),
        (Team(size=2), ["small game"]),
        (Team(size=40), ["large game"]),
        (CoupledTasks(tasks=100), ["matrix-free"]),
        (tasks(2), ["dense"]),
        (tasks(5), ["dense", "matrix-free"]),
        (tasks(5, lowest=0.0), ["matrix-free", "dense"]),
    ],
)
def test_the_routes_that_accept_a_problem_in_order(problem, names):
    request = Request(model_of(problem), cl.Newton(), cl.Integration())
    assert [route.name for route, _ in routes_for(request)] == names


def test_a_solution_says_which_route_took_it_and_why():
    route = cl.solve(scalar_problem(lambda a, t: a - t * t, follows)).route
    assert (route.name, route.declined["choices"]) == ("dense", "finitely many actions")
    assert "Hessians" in str(route)


def test_a_refusal_names_what_the_method_needs():
    with pytest.raises(cl.InputError, match="needs no target action; use the newton solver"):
        cl.solve(dataclasses.replace(tasks(1), target_action=[0.3]), "paper")


def test_the_first_best_of_a_network_is_a_flat_wage():
    """With a flat wage the principal gets a - ((3/4 + a^2) / 2)^2, which is highest where a^3 + 3a/4 = 1."""
    torch.manual_seed(0)
    problem = cl.Problem(
        principal=lambda a, t, x: x - t(x.reshape(1))[0],
        agent=lambda a, t, x: 2 * t(x.reshape(1))[0].sqrt() - a[0] ** 2,
        action=cl.Box([0.05], [2.0]),
        contract=torch.nn.Sequential(
            torch.nn.Linear(1, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1), torch.nn.Softplus()
        ),
        noise=lambda a, t: D.Exponential(1 / a[0]),
        reservation_utility=0.75,
    )
    best = cl.first_best(problem)
    a = best.a.item()
    assert (a**3 + 0.75 * a, best.u1) == pytest.approx((1, a - (0.75 + a * a) ** 2 / 4), abs=1e-4)
    assert best.module(torch.ones(1, dtype=torch.float64)).item() == pytest.approx(a - best.u1, rel=1e-2)
