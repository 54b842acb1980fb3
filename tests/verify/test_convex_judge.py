"""Faults planted in the solvers for finite actions and free wages. None may end as `converged`."""

import dataclasses
from math import inf

import pytest
import torch
from finite_models import table
from helpers import status_of
from torch import distributions as D

import contract_lab as cl
from contract_lab.environments import MoralHazard, wages
from contract_lab.forms.finite import menus
from contract_lab.model import outcome_grids
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.solvers.choices import affine, convex, multistart
from contract_lab.solvers.choices import route as choices
from contract_lab.solvers.convex import wage_curve
from contract_lab.solvers.schedule import economy, route, scan

LINEAR, CONVEX = table(lambda w: w), table(free=True)
SEARCHED = table(agent=lambda a, t, x: (t[x] + 0.1 * t.mean()).sqrt() - 0.3 * a, target_action=2)
ON_A_GRID = table(
    free=True, cap=inf, principal=lambda a, t, x: 9 * x - t[0], noise=lambda a, t: D.Normal(a.double(), 1.0)
)
FREE, TARGET = (
    MoralHazard(wage=wages.Free(), u_res=0.5, action_bounds=(0.0, 4.0), target_action=x) for x in (None, 1.5)
)


def plant(monkeypatch, owner, name, spoil):
    """Pass every result of a function through `spoil`."""
    honest = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **more: spoil(honest(*args, **more)))


def test_the_models_converge_as_they_are():
    assert {status_of(x) for x in (LINEAR, CONVEX, SEARCHED, ON_A_GRID, FREE, TARGET)} == {"converged"}


@pytest.mark.parametrize("factor", [0.9999, 1.0001])
@pytest.mark.parametrize(
    ("problem", "programs"),
    [(LINEAR, affine.LinearPrograms), (CONVEX, convex.ConvexPrograms), (SEARCHED, multistart.Searches)],
    ids=["linear", "convex", "search"],
)
def test_a_wrong_contract(monkeypatch, problem, programs, factor):
    plant(monkeypatch, programs, "solve", lambda attempt: attempt._replace(t=attempt.t * factor))
    assert status_of(problem) != "converged"


@pytest.mark.parametrize("problem", [LINEAR, CONVEX, ON_A_GRID], ids=["linear", "convex", "grid"])
@pytest.mark.parametrize("excuse", [Outcome.BEATEN, Outcome.INFEASIBLE])
def test_the_best_action_wrongly_ruled_out(monkeypatch, problem, excuse):
    best, honest = int(cl.solve(problem).a), choices.try_actions

    def spoilt(programs, actions, *more):
        attempts = honest(programs, actions, False)
        return attempts | {best: attempts[best]._replace(outcome=excuse, bound=-1e9)}

    monkeypatch.setattr(choices, "try_actions", spoilt)
    solution = cl.solve(problem, raise_on_failure=False)
    assert not solution.converged
    assert solution.certificate.evidence != "proof"


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_a_wrong_table(monkeypatch, factor):
    plant(monkeypatch, affine.LinearPrograms, "_program", lambda x: x._replace(weights=x.weights * factor))
    plant(monkeypatch, convex.ConvexPrograms, "rows", lambda x: (x[0]._replace(needed=x[0].needed * factor), *x[1:]))
    assert "converged" not in {status_of(LINEAR), status_of(CONVEX)}


@pytest.mark.parametrize("problem", [CONVEX, FREE, TARGET], ids=["table", "free", "target"])
def test_a_wrong_inverse_of_the_utility(monkeypatch, problem):
    plant(monkeypatch, wage_curve.WageCurve, "__call__", lambda point: point._replace(wage=point.wage * 1.0001))
    assert status_of(problem) != "converged"


@pytest.mark.parametrize("problem", [ON_A_GRID, FREE, TARGET], ids=["choices", "free", "target"])
def test_a_grid_that_leaves_out_a_tail(monkeypatch, problem):
    def cut(wage, actions, fineness):
        outcomes = outcome_grids.cover(wage, actions, fineness._replace(level=0))
        panels, kept = outcomes.panels, outcomes.panels.right < 4.5
        panels = panels._replace(left=panels.left[kept], right=panels.right[kept], line=panels.line[kept])
        return outcomes if fineness.independent else outcome_grids._on_panels(panels, outcomes.x[0])

    monkeypatch.setattr(economy, "cover", cut)
    monkeypatch.setattr(menus, "cover", cut)
    assert status_of(problem) == "integration_error"


def test_the_judge_shares_no_outcome_with_the_solver(monkeypatch):
    grids = []
    plant(monkeypatch, outcome_grids, "_on_panels", lambda outcomes: grids.append(outcomes.x) or outcomes)
    cl.solve(TARGET)
    assert not torch.isin(grids[-1], torch.cat(grids[:-2])).any()
    assert grids[-1].min() < grids[0].min()
    assert grids[-1].max() > grids[0].max()


def test_the_cheapest_schedule_for_the_wrong_action(monkeypatch):
    monkeypatch.setattr("contract_lab.solvers.schedule.best_action._newton_change", lambda *_: (0.0, True))
    assert status_of(FREE) == "stalled"


def test_a_deviation_that_the_solver_overlooks(monkeypatch):
    problem = MoralHazard(wage=wages.Free(), target_action=6.0)
    assert not cl.solve(problem).certificate.first_order_approach_holds
    plant(monkeypatch, scan.ActionScan, "_design", lambda x: x._replace(deviations=x.deviations[:0], y=x.y[:2]))
    monkeypatch.setattr(
        "contract_lab.solvers.schedule.implement.profitable_deviations", lambda economy, fit: fit.design.y[:0]
    )
    assert status_of(problem) == "agent_deviates"


@pytest.mark.parametrize(("problem", "module", "name"), [(CONVEX, choices, "Candidate"), (TARGET, route, "Candidate")])
def test_a_reported_contract_that_is_not_the_one_solved(monkeypatch, problem, module, name):
    plant(monkeypatch, module, name, lambda claim: dataclasses.replace(claim, t=claim.t * 1.001))
    assert status_of(problem) != "converged"
