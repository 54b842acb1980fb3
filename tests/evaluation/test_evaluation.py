import dataclasses

import numpy as np
import pytest
import torch
from helpers import environment_of, error, reference

import contract_lab as cl
from contract_lab import environments
from contract_lab.evaluation import brute_force
from contract_lab.evaluation.metrics import score
from contract_lab.evaluation.reference_choice import Reference


def test_closed_forms_are_the_true_optima():
    for row in reference("paper_optima")[:144]:
        a, t = environment_of(row).optimum()
        assert max(error(a, row["a"]), error(t[1:], row["t"][1:])) < 1e-10


@pytest.mark.parametrize(
    "row", reference("hard_optima") + reference("paper_optima")[144::23], ids=lambda row: row["environment"]
)
def test_the_search_finds_the_optimum_whatever_the_run_did(row):
    model = environment_of(row)
    lost = cl.solve(model, cl.Newton(outer_steps=1, global_search=False), raise_on_failure=False)
    (found,) = score([model], [dataclasses.replace(lost, status=cl.Status.BUDGET_SPENT)], Reference())
    assert found.reference["kind"] == "search"
    assert max(error(found.reference[key], row[key]) for key in ("t", "a", "u1")) < 2e-6
    assert ("err_a" in found.zero_reference) == (abs(row["a"][0]) < 1e-9)


def test_the_metrics_are_the_papers():
    model = environments.HolmstromMilgrom(sigma=1.0, u_res=0.25)
    solution = cl.solve(model, cl.Paper(outer_steps=40), raise_on_failure=False)
    (found,) = score([model], [solution], Reference())
    a, b = solution.history.a[3, 0].item(), solution.history.t[3, 1].item()
    gap = (a - b) ** 2 / 2  # with r = c = sigma = 1 the transfer is u_res, and a* = b* = 1/2
    expected = {
        "err_a": abs(a - 0.5) / 0.5,
        "err_t": abs(b - 0.5) / np.hypot(0.25, 0.5),
        "delta_u1": abs(a - b * b / 2 - a * a / 2 - 0.25) / 0.25,
        "delta_u2": gap / 0.25,
        "abs_delta_u2": gap,
    }
    assert {name: found.history[name][3] for name in expected} == pytest.approx(expected)
    assert found.zero_reference == []


def test_a_reference_that_beats_a_solution_says_so():
    model = environment_of(reference("hard_optima")[4])
    solution = cl.solve(model)
    lower = solution.local_optima[1]
    history = dataclasses.replace(solution.history, step=torch.tensor([0]), a=lower.a[None], t=lower.t[None])
    wrong = dataclasses.replace(solution, t=lower.t, a=lower.a, u1=lower.u1, history=history)
    assert [found.beaten for found in score([model] * 2, [solution, wrong], Reference())] == [False, True]


def test_the_papers_grid_is_coarse_and_cached(monkeypatch):
    model, settings = environments.Logistic(), Reference(method="paper_grid")
    solution = cl.solve(model)
    (first,) = score([model], [solution], settings)
    assert first.reference["kind"] == "paper_grid"
    assert first.reference["t"][1] * 99 / 8 == pytest.approx(round(first.reference["t"][1] * 99 / 8))
    assert 0.01 < first.history["err_t"][-1] < 1
    monkeypatch.setattr(brute_force, "_number", None)  # any search would now fail
    assert score([model], [solution], settings)[0].reference == first.reference
