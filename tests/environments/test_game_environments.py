import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import records, write
from wandb_files import offline_runs

import contract_lab as cl
from contract_lab.core.stored_format import METRICS
from contract_lab.environments import Contest, Team, Tournament


def test_a_tournament_of_unequal_agents_with_a_handicap():
    assert cl.solve(Tournament(c=(1.0, 1.5), sigma=0.15, max_handicap=1.0)).u1 == pytest.approx(0.7218026893)


def test_a_team_with_and_without_budget_balance():
    free, balanced = (cl.solve(Team(budget_balance=balance)) for balance in (False, True))
    assert free.t.tolist() == pytest.approx([1 / 1.5] * 3)
    assert balanced.t.tolist() == pytest.approx([1 / 3] * 3)


def test_relative_performance_filters_the_common_shock():
    own, peers = cl.solve(Team(size=2, pay_on="relative")).t
    assert (own.tolist(), peers.tolist()) == (pytest.approx([1 / 1.375] * 2), pytest.approx([-0.5 / 1.375] * 2))


def test_spillovers_from_a_spreadsheet(tmp_path):
    write(tmp_path / "edges.csv", "agent;neighbour;weight\r\n0;1;0,5\r\n2;0;2\r\n".encode("utf-8-sig"))
    links = 0.2 * np.array([[0, 0.5, 0], [0, 0, 0], [2, 0, 0]])
    response = np.linalg.inv(np.eye(3) - links)
    curvature = response.T @ (np.eye(3) - links - links.T) @ response + 0.5 * np.eye(3)
    solution = cl.solve(Team(pay_on="own", edges=str(tmp_path / "edges.csv")))
    assert solution.t.tolist() == pytest.approx(np.linalg.solve(curvature, response.sum(0)))
    with pytest.raises(cl.InputError, match="from 0 to 2"):
        Team(edges=[[0, 3]])


@pytest.mark.slow
def test_a_contest():
    assert cl.solve(Contest()).u1 == pytest.approx(4 * 2 / 3.75)


def test_a_sweep_is_logged_drawn_and_resumed(cli, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    command = "sweep=team/spillover", "sweep.grid.spillover=[0,0.3]", "hydra.run.dir=out"
    assert cli(*command)[0] == 0
    assert [(len(x["u2"]), x["notes"]) for x in records("out")] == [(3, [])] * 2
    logged = [run for run in offline_runs("out") if run["kind"] == "run"]
    assert [set(METRICS) <= run["rows"][-1].keys() for run in logged] == [True, True]
    drawn = {path.name.split(".")[1] for path in Path("out/figures/economics").glob("*.png")}
    assert drawn == {"optimum", "agents", "deviations"}
    assert "Each agent" in Path("out/report.html").read_text()
    assert "u2.2" in next(csv.DictReader(Path("out/summary.csv").read_text().splitlines()))
    assert "0 of 2 run(s) to solve" in cli(*command)[1]


@pytest.mark.slow
def test_a_sweep_of_the_worst_equilibrium_is_stored_and_resumed(cli):
    job = ["environment=chain", "environment.size=2", "+sweep.grid.equilibrium=[best,worst]", "hydra.run.dir=out"]
    assert cli(*job)[0] == 0
    assert [(x["u1"], x["certificate"]["is_limit"]) for x in records("out")] == [(26, False), (pytest.approx(24), True)]
    assert "only a limit" in Path("out/report.html").read_text()
    results = Path("out/results.jsonl")
    results.write_text(results.read_text().splitlines(keepends=True)[0])
    assert "1 of 2 run(s) to solve" in cli(*job)[1]
