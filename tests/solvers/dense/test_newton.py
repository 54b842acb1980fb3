import dataclasses
from math import inf

import numpy as np
import pytest
import torch
from helpers import LINE, environment_of, error, follows, reference, scalar_problem, status_of

import contract_lab as cl
from contract_lab import environments

UNIT = cl.Box([-1.0], [1.0])
PLANE = cl.Box(-inf, inf, shape=(2,))
TIED = reference("hard_optima")[0]


def sums(a, t):
    return follows(a[0], t.sum())


def test_the_documented_example():
    problem = cl.Problem(
        principal=lambda a, t: a[0] - 0.5 * t[0] ** 2 - 0.5 * a[0] ** 2,
        agent=lambda a, t: t[0] * a[0] - 0.5 * a[0] ** 2,
        action=cl.Box([-inf], [inf]),
        contract=cl.Box([0.0], [1.0]),
    )
    solution = cl.solve(problem)
    assert solution.status == "converged"
    assert [*solution.t.tolist(), *solution.a.tolist(), solution.u1, solution.u2] == pytest.approx(
        [0.5, 0.5, 0.25, 0.125]
    )
    assert solution.certificate.agent_curvature == pytest.approx(-1)
    assert "evidence, not proof" in repr(solution)
    assert "<table>" in solution._repr_html_()


@pytest.mark.parametrize(
    ("problem", "t", "a"),
    [
        pytest.param(scalar_problem(lambda a, t: a - t * t / 10, follows, UNIT), 1, 1, id="action meets its bound"),
        pytest.param(scalar_problem(lambda a, t: -(t - 0.3).abs() - a / 10, follows), 0.3, 0.3, id="kink in t"),
        pytest.param(
            scalar_problem(lambda a, t: 3 * a - t, lambda a, t: (t - 0.5) * a, cl.Box([0], [1]), UNIT),
            0.5, 1, id="bang-bang",
        ),
        pytest.param(
            scalar_problem(lambda a, t: -t * t - 10 * (a - 0.3) ** 2, lambda a, t: (t - 0.5) * a, cl.Box([0], [1])),
            0.5, 0.3, id="indifferent agent",
        ),
        pytest.param(scalar_problem(lambda a, t: a.log() - t, follows), 1, 1, id="NaN in part of the box"),
        pytest.param(scalar_problem(lambda a, t: -((a - 3e6) ** 2) - t * t, follows), 1.5e6, 1.5e6, id="huge"),
        pytest.param(scalar_problem(lambda a, t: -((a - 3e-9) ** 2) - t * t, follows), 1.5e-9, 1.5e-9, id="tiny"),
        pytest.param(
            scalar_problem(lambda a, t: -((t - 0.25) ** 2) - a * a, lambda a, t: t * a - a**3 / 3, UNIT, UNIT),
            0.25, 0.5, id="tie with a bound",
        ),
    ],
)  # fmt: skip
def test_awkward_optima(problem, t, a):
    solution = cl.solve(problem)
    assert [solution.t.item(), solution.a.item()] == pytest.approx([t, a], rel=1e-7, abs=0)


def test_a_narrow_distant_peak_limits_the_contract():
    def agent(a, t):
        return follows(a, t) / 100 + t * torch.exp(-(((a - 7) / 0.05) ** 2))

    solution = cl.solve(scalar_problem(lambda a, t: -((t - 1) ** 2) - (a - 1) ** 2, agent, contract=cl.Box([-2], [2])))
    assert solution.t.item() == pytest.approx(57 - (57**2 - 49) ** 0.5, abs=1e-4)  # t = (7 - t)^2 / 100
    assert solution.certificate.tied_actions == [[pytest.approx(7, abs=1e-3)]]


@pytest.mark.parametrize("row", [TIED, reference("paper_optima")[150]], ids=["tie", "smooth"])
@pytest.mark.parametrize("key", ["principal", "agent"])
@pytest.mark.parametrize(("factor", "constant"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_units_do_not_matter(row, key, factor, constant):
    problem = environment_of(row).problem()
    utility = getattr(problem, key)
    rescaled = dataclasses.replace(problem, **{key: lambda a, t, x, **p: factor * utility(a, t, x, **p) + constant})
    assert error(cl.solve(rescaled).t, cl.solve(problem).t.numpy()) < (1e-7 if constant else 1e-9)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (scalar_problem(lambda a, t: -t * t, lambda a, t: a * a + a * t, contract=UNIT), "unbounded_agent"),
        (scalar_problem(lambda a, t: -t * t, lambda a, t: -torch.exp(-a), contract=UNIT), "unbounded_agent"),
        (scalar_problem(lambda a, t: a, follows), "unbounded_principal"),
        (scalar_problem(lambda a, t: -torch.exp(-a), follows), "unbounded_principal"),
        (scalar_problem(lambda a, t: torch.tanh(a), follows), "unbounded_principal"),
        (scalar_problem(lambda a, t: torch.log(-1 - t * t), follows), "non_finite"),
        (
            scalar_problem(lambda a, t: a, follows, contract=UNIT, constraints={"big": lambda a, t: a[0] - 2}),
            "infeasible",
        ),
        (scalar_problem(lambda a, t: a, follows, contract=UNIT, target_action=3.0), "infeasible"),
    ],
)
def test_each_failure_has_its_status(problem, status):
    with pytest.raises(cl.NotConvergedError, match=status) as raised:
        cl.solve(problem)
    assert raised.value.solution.status == status
    assert cl.Status(status).remedy in str(raised.value)


def test_running_out_of_steps_is_not_convergence():
    assert status_of(environments.Logistic(), cl.Newton(outer_steps=1, global_search=False)) == "budget_spent"


def test_a_flat_direction_is_reported():
    certificate = cl.solve(cl.Problem(lambda a, t: a[0] - a[0] ** 2, sums, LINE, PLANE)).certificate
    assert certificate.identified is False
    ((x, y),) = certificate.flat_directions
    assert x == pytest.approx(-y)


def test_an_equality_constraint_and_its_multiplier():
    circle = {"circle": cl.Constraint(lambda a, t: 1 - t @ t, equality=True)}
    solution = cl.solve(cl.Problem(lambda a, t: a[0], sums, LINE, PLANE, constraints=circle))
    assert solution.t.tolist() == pytest.approx([0.5**0.5] * 2)
    assert solution.certificate.active == {"circle": pytest.approx(0.5**0.5)}  # d sqrt(2 r) / d r at r = 1


def test_the_edge_of_a_search_box_is_flagged():
    assert cl.solve(environments.LogisticCrra(c=1.0)).certificate.on_search_edge == ["mu >= 0.2"]
    assert cl.solve(environments.LogisticCrra()).certificate.on_search_edge == []


@pytest.mark.parametrize("shape", [(), (2, 2)])
def test_any_tensor_shape(shape):
    box = cl.Box(-inf, inf, shape=shape)
    solution = cl.solve(cl.Problem(lambda a, t: (a - t * t).sum(), lambda a, t: (t * a - a * a / 2).sum(), box, box))
    assert solution.t.shape == solution.a.shape == shape
    assert torch.allclose(solution.t, torch.tensor(0.5, dtype=torch.float64))


@pytest.mark.parametrize("solver", [cl.Newton(), cl.Paper(outer_steps=3000)], ids=["newton", "paper"])
def test_a_lane_ignores_its_neighbours_and_a_seed_repeats(solver):
    models = [environments.Logistic(c=0.5), environment_of(TIED), environments.Logistic(s=2.0)]
    together = cl.solve_many(models, solver, seed=[3, 4, 5])
    alone = cl.solve(models[1], solver, seed=4, raise_on_failure=False)
    assert torch.equal(together[1].history.t, alone.history.t)
    assert torch.equal(together[1].a, alone.a)


@pytest.mark.parametrize("solver", [cl.Newton(), cl.Paper(outer_steps=20_000)], ids=["newton", "paper"])
def test_a_nan_stays_in_its_lane(solver):
    problem = cl.Problem(lambda a, t, k: k.sqrt() * a[0] - t[0] ** 2, sums, LINE, LINE, params={"k": 1.0})
    bad, good = cl.sweep(problem, {"k": [-1.0, 4.0]}, solver)
    assert (bad.status, good.status) == ("non_finite", "converged")
    assert good.t.item() == pytest.approx(1, abs=1e-3)


def test_eager_and_compiled_agree():
    eager, compiled = (cl.solve(environment_of(TIED), cl.Newton(compile=compile)) for compile in (False, True))
    assert error(eager.t, compiled.t.numpy()) < 1e-9


@pytest.mark.parametrize(
    "crn", [{"method": "sobol"}, {"method": "monte_carlo"}, {"method": "sobol", "gradient": "score"}]
)
@pytest.mark.parametrize(
    "model", [environments.Logistic(), environments.TwoSignals(sampled=True)], ids=["logistic", "linear"]
)
def test_sampled_solutions_report_how_far_off_they_are(model, crn):
    exact = cl.solve(dataclasses.replace(model, sampled=False) if hasattr(model, "sampled") else model)
    sampled = cl.solve(model, crn=cl.Integration(**crn))
    assert sampled.certificate.integration == "sampling"
    assert 1e-9 < error(sampled.a, exact.a.numpy()) < max(5 * sampled.certificate.integration_shift, 1e-3) < 0.3


def test_a_sharp_wage_gets_a_finer_rule():
    sharp = environments.Poisson(c=0.05, s=0.16, a0=3.9, w_min=1.4, rho=0.26)
    assert error(cl.solve(sharp).t, cl.solve(sharp, crn=cl.Integration(nodes=2048)).t.numpy()) < 1e-7


def test_an_expectation_that_does_not_exist_is_not_converged():
    problem = cl.Problem(
        lambda a, t, x: a[0] - (t[0] * x) ** 2,
        lambda a, t, x: sums(a, t),
        LINE,
        LINE,
        noise=lambda a, t: torch.distributions.StudentT(1.9, 0.0, 0.1),
    )
    assert status_of(problem) == "integration_error"


def test_the_first_order_approach_can_fail_away_from_the_optimum():
    def principal(a, t):  # the high peak promises 1 at t = 2, but is the agent's choice only for t <= 1
        return torch.where(a > 0, 1 - (t - 2) ** 2, 0.5 - (t - 3) ** 2)

    def agent(a, t):
        return t * torch.exp(-9 * (a + 1) ** 2) + torch.exp(-9 * (a - 1) ** 2)

    solution = cl.solve(scalar_problem(principal, agent, cl.Box([-2], [2]), cl.Box([0], [4])))
    assert (solution.t.item(), solution.certificate.tied_actions) == (pytest.approx(3), [])
    assert solution.certificate.first_order_approach_holds is False


def test_random_rugged_problems_against_a_grid():
    def waves(a, t, p, sin):
        return sum(p[k] * sin(2.5 * (p[k + 1] * a + p[k + 2] * t) + 3 * p[k + 3]) for k in (0, 4, 8)) + p[12] * a * t

    box = cl.Box([-2], [2])
    utilities = (lambda a, t, p: waves(a[0], t[0], p, torch.sin)), (lambda a, t, q: waves(a[0], t[0], q, torch.sin))
    draws = np.random.default_rng(0).normal(size=(20, 2, 13))
    solutions = cl.solve_many([cl.Problem(*utilities, box, box, params={"p": p, "q": q}) for p, q in draws])
    actions, contracts = np.linspace(-2, 2, 2001), np.linspace(-2, 2, 301)
    for (p, q), solution in zip(draws, solutions, strict=True):
        responses = actions[waves(actions, contracts[:, None], q, np.sin).argmax(1)]
        assert solution.converged
        assert solution.u1 > waves(responses, contracts, p, np.sin).max() - 0.01  # the grid's own error
        assert solution.u2 > waves(actions, solution.t.item(), q, np.sin).max() - 1e-9


@pytest.mark.parametrize("c", [1e-9, 1e-5, 1e5, 1e7, 1e9])
def test_an_action_of_any_size(c):
    model = environments.Insurance(c=c, sigma=(0.1 / c) ** 0.5)
    solution = cl.solve(model)
    assert solution.t[1].item() == pytest.approx(1 / 11, rel=1e-7)
    assert solution.certificate.identified
