"""environment=repeated, and the gallery's page."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUIET, ROOT, numbers, records, write
from repeated_models import WORK_OR_SHIRK, over_the_tree, stage

import contract_lab as cl
from contract_lab.environments import RepeatedFinite, utilities

TABLE = "action,low,high,cost\nshirk,0.7,0.3,0\nwork,0.2,0.8,0.5\nreward,0,4,\n"
JOB = (
    "environment=repeated environment.file=table.csv environment/utility=crra environment.utility.gamma=0.5 "
    "environment.utility.wealth=0 environment.w_min=0.25 environment.periods=2 +sweep.grid.promise=[2.4,5.0,1.0] "
    "hydra.run.dir=out"
)


@pytest.mark.slow
def test_a_sweep_is_stored_drawn_and_resumed(cli):
    write("table.csv", TABLE)
    code, printed = cli(*JOB.split())
    *solved, refused = records("out")
    assert code != 0 and "only promises from 1.9" in refused["error"]
    assert [record["u1"] for record in solved] == pytest.approx([4.45628771929, 1.36472368421], rel=1e-6)
    for record in solved:
        assert record["notes"] == []
        assert record["certificate"]["lower_bound"] == record["u1"] <= record["certificate"]["upper_bound"]
        assert record["agency_cost"] > 0
    report = Path("out/report.html").read_text()
    assert [report.count(f': {kind}" src=') for kind in ("value", "policy", "careers")] == [1, 2, 2]
    assert "Proved gap in u1" in report

    first, results = numbers("out"), Path("out/results.jsonl")
    results.write_text(results.read_text().splitlines(keepends=True)[0])
    _, printed = cli(*JOB.split(), QUIET)
    assert "2 of 3 run(s) to solve" in printed
    assert numbers("out")[:2] == first[:2]


@pytest.mark.slow
def test_a_sweep_of_an_outside_option_is_drawn_up_to_where_no_contract_is_left(cli):
    write("table.csv", TABLE)
    job = JOB.replace("promise=[2.4,5.0,1.0]", "principal_outside=[0.5,3.0]")
    code, _ = cli(*job.split(), "environment.promise=5.0", "environment.agent_outside=2.3")
    solved, empty = records("out")
    assert code != 0 and empty["status"] == "infeasible"
    tables = map(np.array, WORK_OR_SHIRK)
    assert solved["u1"] == pytest.approx(over_the_tree(tables, 0.25, 99.0, 0.9, 2, 5.0, 2.3, 0.5), rel=1e-5)
    report = Path("out/report.html").read_text()
    assert ': value" src=' in report and "No promise can be sustained" in report


@pytest.mark.parametrize(
    "change",
    ["discount=1", "periods=0", "contracts=linear", "target_action=1", "costs=[1]", "renegotiation_proof=true"],
)
def test_a_bad_key_is_refused_before_any_work(cli, change):
    code, printed = cli("environment=repeated", f"environment.{change}")
    assert code == 2 and f"environment.{change.partition('=')[0]}" in printed


def test_the_environment_is_the_library_problem_and_needs_no_floor_under_a_promise():
    tables = {"probabilities": [[0.7, 0.3], [0.2, 0.8]], "rewards": [0, 4], "costs": [0, 0.1]}
    model = RepeatedFinite(utility=utilities.Cara(), w_min=None, periods=2, promise=-1.0, **tables)
    (solution,) = cl.sweep(model, {"c": [2.0]})
    same = stage((*list(tables.values())[:2], [0, 0.2]), lambda c: -torch.exp(-c), -torch.inf, None)
    assert solution.u1 == pytest.approx(cl.solve(cl.Repeated(same, discount=0.9, periods=2, promise=-1.0)).u1)


def test_the_gallerys_page_prints_its_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/gallery/phelan_townsend.md").read_text()
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(code, {})
    printed, ours = (
        [float(x) for pair in re.findall(r"(-?\d\.\d+) to (-?\d\.\d+)", text) for x in pair]
        for text in (capsys.readouterr().out, page.partition("| known | ours |")[2].replace("\N{MINUS SIGN}", "-"))
    )
    assert printed[:6] == pytest.approx(ours[:6], abs=4e-5) and printed[6:] == pytest.approx(ours[6:], abs=0.011)
    assert printed[:6] == pytest.approx([5.5, 5.5, 5.295517, 5.295517, -5.75, -5.75], abs=6e-5)
    assert code.count("\n") < 30 and Path("phelan_townsend.png").exists()
