"""Hydra's own features, as its users expect them to work."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest
import yaml
from helpers import QUIET, ROOT, numbers, records, write

from contract_lab.reporting import grouping, stored
from contract_lab.runner import cli as command_line
from contract_lab.runner import execute

LEAN = QUIET, "first_best=false", "solver.global_search=false"
SEARCH = "-m", "hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=0", "hydra.sweep.dir=out", *LEAN


def from_its_own_config(folder, *more):
    return "--config-path", folder, "--config-name", "config", *more


def test_interpolations_follow_each_point(cli):
    assert cli("environment.r=${environment.c}", "+sweep.grid.c=[2,4]", *LEAN, "hydra.run.dir=out")[0] == 0
    assert [x["t"][1] for x in records("out")] == pytest.approx([0.961538, 0.862069], abs=1e-6)
    assert grouping.studies(stored.load([Path("out")]))[0].axes == [("c",)]


def test_interpolations_follow_through_chains_lists_and_seeds(cli):
    links = "environment.r=${seed}", "environment.v=[${environment.r},${environment.u_res},3]"
    axes = "+sweep.grid.u_res=[1,2]", "sweep.seeds=[5,7]"
    assert cli("environment=multitask", *links, *axes, *LEAN, "hydra.run.dir=out")[0] == 0
    assert [x["params"]["v"] for x in records("out")] == [[5, 1, 3], [7, 1, 3], [5, 2, 3], [7, 2, 3]]


def test_a_multirun_with_an_interpolation_has_one_axis(cli):
    assert cli("-m", "environment.r=${environment.c}", "environment.c=2,4", *LEAN, "hydra.sweep.dir=out")[0] == 0
    assert grouping.studies(stored.load([Path("out")]))[0].axes == [("r", "c")]


def test_a_glob_gives_a_job_for_each_option(cli):
    code, printed = cli("-m", "solver=glob(*)", QUIET, "hydra.sweep.dir=out")
    assert (code, "holmstrom_milgrom seed=0 solver=paper" in printed) == (0, True)
    assert [records(f"out/{job}")[0]["solver"] for job in (0, 1)] == ["newton", "paper"]


def test_a_job_reads_hydras_own_values(cli):
    assert cli("-m", "seed=${hydra:job.num}", "environment.c=1,2", *LEAN, "hydra.sweep.dir=many")[0] == 0
    assert [records(f"many/{job}")[0]["seed"] for job in (0, 1)] == [0, 1]
    assert cli("sweep.name=${hydra:job.name}", *LEAN, "hydra.run.dir=one")[0] == 0
    assert records("one")[0]["sweep"] == "contract-lab"
    assert (
        cli(
            "-m",
            "sweep.include=[insurance/ell]",
            "seed=${hydra:job.num}",
            "device=cpu,cpu",
            *LEAN,
            "hydra.sweep.dir=in",
        )[0]
        == 0
    )
    assert [records(f"in/{job}")[0]["seed"] for job in (0, 1)] == [0, 1]


@pytest.mark.parametrize(
    ("more", "best", "value_of"),
    [
        ([], max, lambda x: x["u1"]),
        (["hydra.sweeper.direction=minimize", "objective=t.b"], min, lambda x: x["t"][1]),
        (["objective=agency_cost", "first_best=true"], min, lambda x: x["agency_cost"]),
    ],
)
def test_optuna_searches_over_u1_or_a_named_field(cli, more, best, value_of):
    code, printed = cli(*SEARCH, "environment.c=interval(0.5,2)", "hydra.sweeper.n_trials=3", *more)
    assert (code, "Best " in printed) == (0, True)
    winner = best((records(f"out/{job}")[0] for job in range(3)), key=value_of)
    found = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert (found["best_params"], found["best_value"]) == ({"environment.c": winner["params"]["c"]}, value_of(winner))
    assert len(Path("out/summary.csv").read_text().splitlines()) == 4


def test_optuna_takes_choices_several_objectives_and_a_database(cli):
    assert (
        cli(
            *SEARCH,
            "environment.c=choice(1,2)",
            "objective=[u1,a.0]",
            "hydra.sweeper.n_trials=2",
            "hydra.sweeper.storage=sqlite:///study.db",
        )[0]
        == 0
    )
    first = yaml.safe_load(Path("out/optimization_results.yaml").read_text())["solutions"][0]
    c = first["params"]["environment.c"]
    assert first["values"] == pytest.approx([0.5 / c / (1 + 0.01 * c), 1 / c / (1 + 0.01 * c)])


def test_a_trial_that_does_not_converge_cannot_win(cli):
    search = "-m", "hydra/sweeper=optuna", QUIET, "solver=paper", "first_best=false"
    trials = "hydra.sweeper.sampler.seed=0", "hydra.sweeper.n_trials=3", "hydra.sweeper.direction=minimize"
    assert cli(*search, *trials, "solver.outer_steps=choice(1,100000)", "hydra.sweep.dir=out")[0] == 1
    found = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert found["best_params"] == {"solver.outer_steps": 100000}
    assert min(records(f"out/{job}")[0]["u1"] for job in range(3)) < found["best_value"]
    code, printed = cli(*search, "hydra/sweeper/sampler=grid", "solver.outer_steps=choice(1,2)")
    assert (code, "no trial gave a value" in printed) == (2, True)


@pytest.mark.parametrize(
    "command",
    [
        ["environment=insurance"],
        ["sweep=insurance/ell", "environment.r=${environment.ell}", "sweep.grid.ell=[1,2]", r"sweep.name='\${x}'"],
        ["sweep.include=[insurance/c,two_signals/c]", "environment.r=${environment.c}"],
    ],
    ids=["one run", "interpolations", "included sweeps"],
)
def test_a_job_resumes_and_repeats_from_its_own_config(cli, command):
    assert cli(*command, *LEAN, "hydra.run.dir=out")[0] == 0
    saved = Path("out/config.yaml").read_text()
    code, printed = cli(*from_its_own_config("out", "hydra.run.dir=out"))
    assert (code, ": 0 of" in printed, Path("out/config.yaml").read_text()) == (0, True, saved)
    assert cli(*from_its_own_config("out", "hydra.run.dir=again"))[0] == 0
    assert [(x["params"], x["t"]) for x in numbers("again")] == [(x["params"], x["t"]) for x in numbers("out")]
    assert cli(*from_its_own_config("out", "hydra.run.dir=out", "environment.u_res=1"))[0] == 2


TABLE = "action,cost,low,high\nshirk,0,0.6,0.4\nwork,1,0.2,0.8\nreward,,0,{}\n"
FROM_A_FILE = "environment=finite", "environment.file=data/t.csv", "environment/utility=risk_neutral", *LEAN


def test_a_relative_file_is_found_after_hydra_changes_folder(cli):
    write("data/t.csv", TABLE.format(30))
    command = *FROM_A_FILE, "hydra.job.chdir=true", "hydra.run.dir=out"
    assert cli(*command)[0] == 0
    assert records("out")[0]["u1"] == pytest.approx(22)
    assert ": 0 of" in cli(*FROM_A_FILE, "hydra.run.dir=out")[1]
    write("data/t.csv", TABLE.format(40))
    assert "earlier version of the model's code or data" in cli(*command)[1]


def test_a_saved_config_finds_its_file_from_another_folder(cli, monkeypatch, tmp_path):
    write("data/t.csv", TABLE.format(30))
    write("elsewhere/data/t.csv", TABLE.format(40))
    assert cli(*FROM_A_FILE, "hydra.run.dir=out")[0] == 0
    monkeypatch.chdir("elsewhere")

    def rerun(folder, *more):
        assert cli(*from_its_own_config(tmp_path / "out", f"hydra.run.dir={folder}", *more))[0] == 0
        return records(folder)[0]["u1"]

    assert [rerun(tmp_path / "out"), rerun("again")] == pytest.approx([22, 22])
    assert rerun("named", "environment.file=data/t.csv") == pytest.approx(30)
    (tmp_path / "data/t.csv").unlink()
    assert rerun("moved") == pytest.approx(30)


def test_a_job_of_the_first_release_resumes_from_its_own_config(cli):
    shutil.copytree(ROOT / "tests/data/format_1", "old")
    code, printed = cli(*from_its_own_config("old", "hydra.run.dir=old", QUIET))
    assert (code, "0 of 2 run(s)" in printed) == (0, True)


def test_a_group_of_the_users_needs_a_plus(cli):
    write("conf/experiment/cheap.yaml", "# @package _global_\nenvironment:\n  c: 0.5\n")
    code, printed = cli("--config-dir", "conf", "experiment=cheap")
    assert (code, "+experiment=cheap" in printed) == (2, True)
    assert cli("--config-dir", "conf", "+experiment=cheap", *LEAN, "hydra.run.dir=out")[0] == 0
    assert records("out")[0]["params"]["c"] == 0.5


def test_submitits_last_timeout_is_no_models_error(cli, monkeypatch, request, tmp_path):
    from submitit.core import job_environment, utils

    delayed = utils.DelayedSubmission(print)
    delayed.set_timeout(1, 0)
    environment = type("Environment", (), {"global_rank": 0})()
    handler = job_environment.SignalHandler(environment, utils.JobPaths(tmp_path), delayed)
    before = signal.signal(signal.SIGUSR2, handler.checkpoint_and_try_requeue)
    request.addfinalizer(lambda: signal.signal(signal.SIGUSR2, before))
    with monkeypatch.context() as patch:
        patch.setattr(execute, "solve_many", lambda *args, **options: os.kill(os.getpid(), signal.SIGUSR2))
        code, printed = cli(*LEAN, "hydra.run.dir=out")
    assert (code, "timed-out too many times" in printed, Path("out/results.jsonl").exists()) == (2, True, False)
    assert cli(*LEAN, "hydra.run.dir=out")[0] == 0


def test_make_paper_fails_for_anything_but_a_spent_budget(cli, capsys):
    short = "sweep.include=[insurance/ell]", "solver.outer_steps=10", QUIET
    assert command_line.paper([*short, "hydra.run.dir=out"]) == 0
    printed = capsys.readouterr().out
    for shown in (printed, Path("out/report.html").read_text()):
        assert "Left short by the paper's budget" in shown and "Fail" not in shown
    assert "6 run(s) ended budget_spent" in (last := printed.splitlines()[-1])
    assert "insurance/ell ell=100 seed=0" in last
    assert json.loads(Path("out/job.json").read_text())["method"]["solver"]["name"] == "paper"
    assert cli("solver=paper", *short, "hydra.run.dir=out")[0] == 1
    assert (
        command_line.paper(["sweep=insurance/ell", "solver.outer_steps=2000", "solver.outer_step_size=1e6", QUIET]) == 1
    )
