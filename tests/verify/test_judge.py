"""Faults planted in each solver, which the judge must catch."""

import dataclasses
import math
import re
import threading
from math import inf

import numpy as np
import pytest
import torch
from helpers import LINE, ROOT, follows, scalar_problem
from torch import distributions as D

import contract_lab as cl
from contract_lab.kernels import graph
from contract_lab.model.expectations import Model
from contract_lab.routes import attempts
from contract_lab.solvers.dense import route as dense
from contract_lab.solvers.dense import search
from contract_lab.solvers.paper import route as paper

UNIT = cl.Box([0.0], [1.0])
QUICK_PAPER = cl.Paper(outer_steps=150, inner_steps=3, inner_step_size=1.0, outer_step_size=0.1, inner_tolerance=1e-9)
SOLVERS = pytest.mark.parametrize("solver", [cl.Newton(), QUICK_PAPER], ids=["dense", "paper"])
# a = t E[x] with E[x] = 1, and u1 = a exp(-2 t) is greatest at t = 1/2.
SHARE = cl.Problem(
    lambda a, t, x: a[0] * torch.exp(-2 * t[0]),
    lambda a, t, x: t[0] * a[0] * x * x - a[0] ** 2 / 2,
    LINE,
    UNIT,
    noise=lambda a, t: D.Normal(0.0, 1.0),
)


def outcome(problem, solver="newton", **more):
    return cl.solve(problem, solver, raise_on_failure=False, **more)


def test_converged_is_set_in_one_place():
    setters = [
        path.name
        for path in (ROOT / "contract_lab").rglob("*.py")
        if re.search(r"(?<![=!]= )Status\.CONVERGED(?!:)", path.read_text())
    ]
    assert setters == ["ladder.py"]


@SOLVERS
def test_the_unharmed_model_converges(solver):
    solution = cl.solve(SHARE, solver)
    assert (solution.t.item(), solution.notes) == (pytest.approx(0.5, abs=2e-3), ())


@SOLVERS
@pytest.mark.parametrize("factor", [1.2, math.nan])
def test_a_wrong_kernel_is_caught_and_the_lane_solved_eagerly(monkeypatch, solver, factor):
    apply = graph.Graph.apply

    def miscompiled(self, op, *args):
        return apply(self, op, self.mul(self.constant(factor), *args)) if op == "exp" else apply(self, op, *args)

    monkeypatch.setattr(graph.Graph, "apply", miscompiled)
    monkeypatch.setattr("contract_lab.kernels.oracle.check_against_autograd", lambda *args: None)
    solution = cl.solve(SHARE, solver)
    assert solution.t.item() == pytest.approx(0.5, abs=2e-3)
    assert attempts.EAGER_NOTE in solution.notes


@SOLVERS
def test_a_wrong_rule_is_caught(monkeypatch, solver):
    nodes = Model.nodes

    def stretched(self, *args, **more):
        found = nodes(self, *args, **more).clone()
        found[..., 0] *= 1.0 if self.rule.apart else 1.1
        return found

    monkeypatch.setattr(Model, "nodes", stretched)
    solution = outcome(SHARE, solver, crn="quadrature")
    assert solution.status == "integration_error"
    assert solution.certificate.integration_shift > 0.05


def test_a_rule_is_held_to_the_laws_own_moments():
    class Misdescribed(D.Normal):
        mean = property(lambda self: self.loc + 0.01)

    solution = outcome(dataclasses.replace(SHARE, noise=lambda a, t: Misdescribed(0.0, 1.0)))
    assert (solution.status, "mass, mean or variance" in solution.remedy) == ("integration_error", True)


def plant_in_dense(monkeypatch, z, **more):
    """From every start, the dense solver's local method ends at z, and claims that it is stationary."""

    def lying(task, starts):
        n, lanes, point = task.oracle.batch.n, starts.point.lanes[:1], torch.tensor([z], dtype=torch.float64)
        runs = dense.start_runs(task, lanes, point, point.new_full((1, task.deviation_places, n), torch.nan))
        runs.end[:], runs.u1[:] = dense.End.STATIONARY, task.oracle.values(lanes, point[:, :n], point[:, n:])[0, 0]
        for name, value in more.items():
            getattr(runs.point, name)[0, 0] = point.new_tensor(value)
        return search.Pool(runs, runs.end > 0, runs.point.deviations)

    monkeypatch.setattr(search, "solve_runs", lying)


TWO_PEAKS = scalar_problem(lambda a, t: -t * t, lambda a, t: torch.exp(-9 * a * a) + 2 * torch.exp(-9 * (a - 5) ** 2))
IDLE = scalar_problem(lambda a, t: (0.9 - t) * a, lambda a, t: (t - 0.8) * a - a * a / 2, cl.Box([0], [inf]), UNIT)
LEVEL = scalar_problem(lambda a, t: a - (t - 0.5) ** 2, lambda a, t: -t * (a - 0.1) ** 2, UNIT, UNIT)


@pytest.mark.parametrize(
    ("problem", "z", "status"),
    [
        pytest.param(SHARE, [0.5001, 0.5001], "stalled", id="not stationary"),
        pytest.param(SHARE, [0.6, 0.5], "agent_deviates", id="not the agent's response"),
        pytest.param(TWO_PEAKS, [0.0, 0.0], "agent_deviates", id="the lower peak"),
        pytest.param(IDLE, [0.0, 0.3], "local_optimum", id="an action on its bound"),
        pytest.param(LEVEL, [0.1, 0.5], "local_optimum", id="zero pay and a tie"),
        pytest.param(dataclasses.replace(SHARE, reservation_utility=0.2), [0.5, 0.5], "stalled", id="a constraint"),
    ],
)
def test_a_wrong_candidate_of_the_dense_solver_is_caught(monkeypatch, problem, z, status):
    plant_in_dense(monkeypatch, z)
    assert outcome(problem).status == status


def test_a_wall_with_no_kink_behind_it_is_caught(monkeypatch):
    plant_in_dense(monkeypatch, [0.3, 0.3], walls=[0.0, -1.0, 0.3])
    assert outcome(SHARE).status == "stalled"


def test_a_wrong_candidate_of_the_papers_solver_is_caught(monkeypatch):
    iterate = paper.iterate
    monkeypatch.setattr(paper, "iterate", lambda *args: iterate(*args) + 0.05)
    assert not outcome(SHARE, QUICK_PAPER).converged


def test_the_papers_solver_says_when_more_steps_cannot_help():
    problem = scalar_problem(lambda a, t: a * t - t**4, lambda a, t: t * a - a * a / 2, cl.Box([0], [inf]), UNIT)
    solutions = cl.solve_many([problem] * 4, cl.Paper(outer_steps=30_000), seed=range(4))
    stuck = [solution for solution in solutions if solution.t == 0]
    assert 0 < len(stuck) < 4
    assert all("another seed, or use the newton" in x.remedy and not x.converged for x in stuck)


def test_a_probability_above_one_is_refused_in_its_own_lane():
    problem = cl.Problem(
        lambda a, t, x, prize: x * (prize - t[0]),
        lambda a, t, x: t[0] * x - a[0] ** 2 / 2,
        cl.Box([0.0], [3.0]),
        cl.Box([0.0], [4.0]),
        noise=lambda a, t: D.Bernoulli(a[0]),
        params={"prize": 1.0},
    )
    fine, absurd = cl.sweep(problem, {"prize": [1.0, 4.0]})
    assert (fine.status, absurd.status, "probs is 2" in absurd.remedy) == ("converged", "invalid_noise", True)


def test_a_sample_that_the_user_chose_keeps_its_status_and_warns(caplog):
    solution = cl.solve(SHARE, crn=cl.Integration(method="monte_carlo", samples=64))
    assert abs(solution.a.item() - 0.5) > 1e-3
    assert "SAMPLING ERROR" in solution.notes[0]
    assert "SAMPLING ERROR" in caplog.text


def test_the_kind_of_evidence_is_stated():
    kinds = [cl.solve(SHARE, cl.Newton(global_search=wide)).certificate.evidence for wide in (True, False)]
    assert kinds == ["search", "local"]


@pytest.mark.parametrize(
    "root",
    [math.sqrt, lambda c: torch.tensor([c, 1.0]).prod().sqrt(), np.sqrt, lambda c: c / c.detach().sqrt()],
    ids=["math", "a new tensor", "numpy", "partly detached"],
)
def test_statics_are_right_or_refused_where_a_derivative_is_lost(root):
    problem = cl.Problem(
        lambda a, t, v: v * a[0] - t[0] ** 2 / 2 - a[0] ** 2 / 2,
        lambda a, t, c: t[0] * a[0] - root(c) * a[0] ** 2 / 2,
        LINE,
        UNIT,
        params={"c": 2.0, "v": 1.0},
    )
    solution = cl.solve(problem)
    assert solution.statics("v").a.item() == pytest.approx(1 / 3)
    try:
        slope = solution.statics("c").a.item()
    except cl.InputError as error:
        assert "derivative" in str(error)
    else:
        assert slope == pytest.approx(-1 / 9)


def test_a_jump_is_named_as_the_cause(unread_kinks):
    problem = scalar_problem(lambda a, t: a - 2.0 * (t >= 0.25), follows, contract=UNIT)
    solution = outcome(problem)
    assert not solution.converged
    assert "At t = 0.25 the principal's utility jumps" in solution.remedy


def test_integration_may_be_named():
    assert cl.solve(SHARE, crn="quadrature").crn == cl.Integration(method="quadrature")
    with pytest.raises(cl.InputError, match="did you mean 'sobol'"):
        cl.solve(SHARE, crn="sobel")


def test_two_threads_leave_torchs_default_dtype_alone():
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))

    def solve(entered, goes_on_after, left):
        def principal(a, t):
            entered.set()
            goes_on_after.wait(30)
            return a - t * t

        answers.append(cl.solve(scalar_problem(principal, follows), cl.Newton(global_search=False)).t.item())
        left.set()

    answers = []
    first = threading.Thread(target=solve, args=(first_inside, second_inside, first_done))
    first.start()
    first_inside.wait(30)
    solve(second_inside, first_done, threading.Event())
    first.join()
    assert (answers, torch.get_default_dtype()) == (pytest.approx([0.5, 0.5]), torch.float32)


@pytest.mark.parametrize(("sign", "name"), [(1.0, "a <= 1"), (-1.0, "a >= -1")])
def test_a_bound_that_the_action_just_reaches_is_listed(sign, name):
    """She pays the least that brings him to the cap k, so u1 = (3 - k) k. The solve stops a hair short."""
    problem = cl.Problem(
        lambda a, t: (3 * sign - t[0]) * a[0],
        lambda a, t: t[0] * a[0] - a[0] ** 2 / 2,
        lambda k: cl.Box([-k], [k]),
        cl.Box([-5.0], [5.0]),
        params={"k": 1.0},
    )
    solution = cl.solve(problem, cl.Newton(compile=False, global_search=False))
    assert solution.certificate.active == pytest.approx({name: 1.0})
    assert solution.statics("k").u1.item() == pytest.approx(1.0)
