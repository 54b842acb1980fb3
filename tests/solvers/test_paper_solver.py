import logging
from math import inf

import numpy as np
import pytest
import torch
from helpers import environment_of, error, model_of, reference, status_of, worst_error

import contract_lab as cl
from contract_lab import environments
from contract_lab.environments import wages
from contract_lab.solvers.paper.compiled import CompiledLoop
from contract_lab.solvers.paper.eager import EagerLoop
from contract_lab.solvers.paper.route import starting_point

BOUNDED = cl.Problem(
    lambda a, t: a.sum() - t @ t,
    lambda a, t: t @ a - a @ a - a[0] * a[1],
    cl.Box([-inf, 0.0], [0.01, inf]),
    cl.Box(-1, 1, shape=(2,)),
)


@pytest.mark.parametrize(
    ("problem", "settings", "crn"),
    [
        (environments.CoupledTasks(), {}, {}),
        (environments.Logistic(), {"inner_step_size": 1.0}, {"refresh": 7, "samples": 64}),
        (environments.Poisson(), {"clip": 0.05}, {"gradient": "score", "samples": 64}),
        (environments.LaplaceThreshold(), {}, {"method": "monte_carlo", "reuse": False, "refresh": 1, "samples": 16}),
        (
            environments.LogisticSqrt(c=1.0),
            {"inner_step_size": 1.0, "outer_step_size": 5.0},
            {"refresh": 9, "samples": 16},
        ),
        (BOUNDED, {"inner_step_size": 0.2, "outer_step_size": 0.1}, {}),
    ],
    ids=["coupled", "sobol", "score and clipping", "no reuse", "a corner", "action bounds"],
)
def test_compiled_steps_are_the_eager_ones(problem, settings, crn):
    model = model_of(problem, seeds=(0, 1), quadrature=False, **crn)
    settings = cl.Paper(inner_steps=8, **settings)
    eager = EagerLoop(model, settings).advance(*starting_point(model), 0, 30)
    loop = CompiledLoop(model, settings)
    compiled = loop.advance(*loop.advance(*starting_point(model), 0, 11), 11, 30)
    assert not torch.equal(eager[0], starting_point(model)[0])
    assert torch.allclose(torch.cat(compiled, 1), torch.cat(eager, 1), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "problem",
    [environments.LogisticCrra(s=0.3), environments.MoralHazard(wage=wages.CallOption())],
    ids=["smooth", "kinked"],
)
def test_the_cubic_in_the_inner_ascent_changes_no_iterate(problem, monkeypatch):
    model, settings = model_of(problem, seeds=(0, 1, 2), quadrature=False, samples=256), cl.Paper()
    loop = CompiledLoop(model, settings)
    monkeypatch.setattr("contract_lab.solvers.paper.compiled.MAX_CUBIC_NODES", 0)
    plain = CompiledLoop(model, settings)
    assert loop.native.widths.keys() - plain.native.widths.keys() == {"incentive_cubic"}
    start = starting_point(model)
    whole, cut = loop.advance(*start, 0, 600), loop.advance(*loop.advance(*start, 0, 333), 333, 600)
    assert torch.equal(torch.cat(whole, 1), torch.cat(cut, 1))
    assert torch.allclose(torch.cat(whole, 1), torch.cat(plain.advance(*start, 0, 600), 1), rtol=1e-13, atol=1e-15)


def test_the_iterates_are_those_of_the_pseudocode_by_hand():
    r, c, sigma = 2.0, 3.0, 0.5
    solution = cl.solve(
        environments.HolmstromMilgrom(r=r, c=c, sigma=sigma), cl.Paper(outer_steps=500), raise_on_failure=False
    )
    a, b = solution.history.a[0, 0].item(), solution.history.t[0, 1].item()
    for _ in range(500):
        for _ in range(50):
            if abs(b - c * a) <= 1e-4:
                break
            a += 5e-3 * (b - c * a)
        b += 1e-3 * (-r * b * sigma**2 + (1 - c * a) / (c + 1e-4))
    assert [solution.a.item(), solution.t[1].item()] == pytest.approx([a, b], rel=1e-12)
    assert solution.u2 == pytest.approx(0, abs=1e-14)
    assert solution.status == "budget_spent"


@pytest.mark.slow
def test_the_full_budget_on_the_linear_models_stalls_only_where_the_objective_is_flat():
    rows = reference("paper_optima")[:144]
    solutions = cl.solve_many([environment_of(row) for row in rows], "paper")
    far = [
        (row["environment"], row["params"]["r"])
        for row, x in zip(rows, solutions, strict=True)
        if worst_error(x, row) > 2e-3
    ]
    assert far == [("relative_performance", 0.001), ("relative_performance", 0.01), ("two_signals", 0.001)]
    assert [x.converged for x in solutions] == [
        worst_error(x, row) <= 2e-3 for row, x in zip(rows, solutions, strict=True)
    ]


def test_the_full_budget_on_a_nonlinear_model():
    row = reference("paper_optima")[152]
    solution = cl.solve(environment_of(row), "paper")
    assert solution.steps == 100_000
    assert worst_error(solution, row) < 2e-3


def test_it_says_when_the_agent_would_deviate():
    solution = cl.solve(environment_of(reference("hard_optima")[0]), "paper", seed=1, raise_on_failure=False)
    assert solution.status == "agent_deviates"
    assert solution.u1 == pytest.approx(1.851, abs=1e-3)
    assert solution.certificate.deviation_gain > 0.01
    assert solution.certificate.deviation_action[0] < 0.3
    assert solution.certificate.first_order_approach_holds is False


def test_it_says_when_it_ends_on_the_lower_of_two_peaks():
    problem = cl.Problem(
        lambda a, t: torch.exp(-(t[0] ** 2) / 8) + 2 * torch.exp(-((t[0] - 9) ** 2)),
        lambda a, t: -((a[0] - t[0]) ** 2),
        cl.Box([-inf], [inf]),
        cl.Box([-10], [10]),
    )
    assert status_of(problem, "paper") == "local_optimum"


def test_without_a_compiler_it_says_how_long_it_will_take(monkeypatch, caplog):
    model, settings = environments.Insurance(), cl.Paper(outer_steps=5)
    compiled = cl.solve(model, settings, raise_on_failure=False)
    monkeypatch.setenv("CXX", "no-such-compiler")
    with caplog.at_level(logging.WARNING):
        eager = cl.solve(model, settings, raise_on_failure=False)
    assert "no C++ compiler" in caplog.text
    assert "minutes" in caplog.text
    assert error(eager.t, compiled.t.numpy()) < 1e-12


def test_payloads_are_antithetic_refreshed_and_apart_from_the_held_out_sample():
    rule = model_of(environments.Logistic(), quadrature=False).rule
    first, second = rule.payloads(0, range(2))
    assert first.shape == (1024, 1)
    assert torch.allclose(first[:512], -first[512:])
    assert not np.intersect1d(first, second).size
    assert torch.equal(second, rule.payloads(0, range(1, 2))[0])
    assert len(rule.nodes(1)) == 8192
    assert torch.equal(rule.nodes(1, seed=0), rule.nodes(1, seed=5))


def test_what_it_cannot_do_is_refused():
    with pytest.raises(cl.InputError, match="use the newton solver"):
        cl.solve(environments.MoralHazard(wage=wages.Free()), "paper")
    with pytest.raises(cl.InputError, match="one fixed sample"):
        cl.solve(environments.Logistic(), crn=cl.Integration(reuse=False))
