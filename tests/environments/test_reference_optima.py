import functools
import math

import pytest
import torch
from helpers import environment_of, error, reference, slow, worst_error

import contract_lab as cl
from audits.paper_draws import audit


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_all_runs_of_the_paper(seed):
    rows = reference("paper_optima")
    solutions = cl.solve_many([environment_of(row) for row in rows], seed=seed)
    assert len(solutions) == 258
    assert {solution.status for solution in solutions} == {"converged"}
    assert max(map(worst_error, solutions, rows)) < 1e-6
    assert max(error(solution.u2, row["u2"]) for solution, row in zip(solutions, rows, strict=True)) < 1e-6


def test_one_start_reaches_the_nonlinear_optima():
    rows = reference("paper_optima")[144:]
    solutions = cl.solve_many([environment_of(row) for row in rows], cl.Newton(global_search=False))
    assert max(map(worst_error, solutions, rows)) < 1e-7
    assert solutions[0].certificate.first_order_approach_holds is None
    assert "one start only" in solutions[0].certificate.searched


@pytest.mark.parametrize("row", reference("hard_optima"), ids=lambda row: row["environment"])
def test_two_peaks_and_ties(row):
    for solution in cl.solve_many([environment_of(row)] * 5, seed=range(5)):
        assert solution.converged
        assert worst_error(solution, row) < 1e-5
        assert bool(solution.certificate.tied_actions) == row["agent_tied"]
        assert solution.certificate.first_order_approach_holds != row["agent_tied"]
        assert len(solution.local_optima) >= row["principal_peaks"]


@pytest.mark.parametrize("row", reference("bilevel_problems"), ids=lambda row: row["name"])
def test_published_bilevel_problems(row):
    def negated(source, a, t):
        return -eval(source, {"exp": torch.exp}, {"x": t, "y": a})

    def box(bounds):
        return cl.Box(
            [-math.inf if x is None else x for x, _ in bounds], [math.inf if x is None else x for _, x in bounds]
        )

    utilities = (functools.partial(negated, row[key]) for key in "Ff")
    solution = cl.solve(cl.Problem(*utilities, box(row["y_bounds"]), box(row["x_bounds"])))
    assert -solution.u1 == pytest.approx(row["best_F"], abs=1e-6)
    assert error(solution.t, row["x"]) < 1e-5


@pytest.mark.slow
def test_random_draws_survive_brute_force():
    assert {finding for _, _, finding in audit(25, seed=7)} == {"converged"}
