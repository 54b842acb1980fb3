"""Each device of the search for the best action, on a model that needs it."""

import dataclasses

import pytest
import torch
from wage_models import random_wage

import contract_lab as cl
from contract_lab.solvers.convex import dual
from contract_lab.solvers.schedule import conditions, scan


def with_two_peaks():
    """The principal likes a = 1, which is scanned, and likes a little more an action between two that are."""

    def principal(a, t, x):
        return 1e4 * (torch.exp(-4 * (a[0] - 1) ** 2) + 1.003 * torch.exp(-4 * (a[0] - 3 - 1 / 24) ** 2)) - t[0]

    return cl.Problem(
        principal,
        lambda a, t, x: t[0].sqrt() - 0.05 * a[0] ** 2,
        cl.Box([0.0], [4.0]),
        cl.Box([0.0], [100.0]),
        noise=lambda a, t: torch.distributions.Normal(a[0], 1.0),
        free_schedule=True,
    )


def test_a_peak_that_trails_in_the_scan_is_polished():
    assert cl.solve(with_two_peaks()).a.item() == pytest.approx(3 + 1 / 24, abs=1e-3)


def test_an_action_that_the_scan_fails_to_solve_is_polished(monkeypatch):
    solve = scan.ActionScan._solve

    def failing(self, candidate, best):
        tried = solve(self, candidate, best)
        if self.actions[candidate] < 2:
            return tried
        return tried._replace(solved=False, dual=tried.dual._replace(bound=tried.dual.bound + 100))

    monkeypatch.setattr(scan.ActionScan, "_solve", failing)
    assert cl.solve(with_two_peaks()).a.item() == pytest.approx(3 + 1 / 24, abs=1e-3)


def test_the_best_action_lies_just_beside_the_cheapest():
    problem = random_wage(1)
    solution = cl.solve(problem)
    targets = [dataclasses.replace(problem, target_action=[a]) for a in (0.0, 0.01, 0.03, 0.1)]
    assert solution.u1 >= max(x.u1 for x in cl.solve_many(targets) if x.converged) - 1e-9


@pytest.mark.parametrize("seed", [9, 20], ids=["a corner of the value", "deviations that need cuts"])
def test_a_hard_model_converges(seed):
    assert cl.solve(random_wage(seed)).converged


@pytest.mark.parametrize(
    ("seed", "duals", "expansions"),
    [(15, 300, 8), (0, 130, 16), (29, 250, 7)],
    ids=["warm starts", "the first-best bound", "joint steps"],
)
def test_the_work_stays_small(monkeypatch, seed, duals, expansions):
    calls = []
    for module, name in ((dual, "evaluate"), (conditions, "_expand")):
        honest = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x, name=name, honest=honest: calls.append(name) or honest(*x))
    cl.solve(random_wage(seed))
    assert calls.count("evaluate") <= duals
    assert calls.count("_expand") <= expansions
