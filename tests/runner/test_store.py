import errno
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from filelock import FileLock
from helpers import QUIET, ROOT, TRAIN, numbers, records, write

from contract_lab.reporting import stored
from contract_lab.runner import execute, plot

FORMAT_1 = ("environment=logistic", "+sweep.grid.c=[0.2,0.5]", "statics=[c]")
SWEEPS = {
    "newton": ("sweep.include=[insurance/ell,logistic/c,poisson/c,logistic_sqrt/c]", QUIET),
    "paper": ("sweep.include=[insurance/ell,logistic/c]", "solver=paper", "solver.outer_steps=150000", QUIET),
}


@pytest.fixture
def solved(monkeypatch):
    """The number of runs in each batch that is solved."""
    sizes, solve_many = [], execute.solve_many

    def counting(problems, *args, **options):
        sizes.append(len(problems))
        return solve_many(problems, *args, **options)

    monkeypatch.setattr(execute, "solve_many", counting)
    return sizes


@pytest.mark.parametrize(
    ("solver", "stop"),
    [
        ("newton", signal.SIGKILL),
        ("paper", signal.SIGKILL),
        pytest.param("newton", signal.SIGINT, marks=pytest.mark.slow),
        pytest.param("paper", signal.SIGTERM, marks=pytest.mark.slow),
    ],
)
def test_a_killed_sweep_resumes_to_the_same_numbers(cli, solved, monkeypatch, solver, stop):
    def has_progress():
        return Path("cut/results.jsonl").exists() and (
            solver == "newton" or any(Path("cut").glob("checkpoints/000006*.npz"))
        )

    process = subprocess.Popen(
        [*TRAIN, *SWEEPS[solver], "hydra.run.dir=cut"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not has_progress():
        time.sleep(0.01)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (-stop if stop == signal.SIGKILL else 128 + stop)
    kept, loaded, load = len(records("cut")), [], execute.Store.load_checkpoint
    monkeypatch.setattr(execute.Store, "load_checkpoint", lambda *args: loaded.append(load(*args)) or loaded[-1])

    assert cli(*SWEEPS[solver], "hydra.run.dir=cut")[0] == 0
    assert 0 < sum(solved) == len(records("cut")) - kept
    assert solver == "newton" or loaded[0]["step"] > 0
    assert cli(*SWEEPS[solver], "hydra.run.dir=whole")[0] == 0
    assert records("cut") == records("whole")
    assert [run.history for run in stored.load([Path("cut")]).runs] == [
        run.history for run in stored.load([Path("whole")]).runs
    ]
    assert not Path("cut/checkpoints").exists()


def test_a_full_disk_loses_nothing(cli, solved, monkeypatch):
    sweep = "sweep.include=[insurance/ell,two_signals/c]", QUIET

    def fails_once_there_are_results(descriptor):
        if Path("out/results.jsonl").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fails_once_there_are_results)
        code, printed = cli(*sweep, "hydra.run.dir=out")
    assert (code, "No space left" in printed, len(records("out"))) == (2, True, 6)
    assert list(Path("out").rglob("*.partial")) == []
    assert cli(*sweep, "hydra.run.dir=out")[0] == 0
    assert solved == [6, 6, 6]
    cli(*sweep, "hydra.run.dir=whole")
    assert numbers("out") == numbers("whole")


def test_another_configs_folder_and_a_busy_one_are_refused(cli, solved):
    cli(QUIET, "hydra.run.dir=out")
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    code, printed = cli(QUIET, "hydra.run.dir=out", "environment.r=2")
    assert (code, "another config" in printed) == (2, True)
    assert {path: path.read_bytes() for path in before} == before
    with FileLock("out/.lock"):
        code, printed = cli(QUIET, "hydra.run.dir=out")
    assert (code, "another process" in printed) == (2, True)
    assert cli("hydra.run.dir=out")[0] == 0  # figures and W&B may change
    assert solved == [1]


def test_results_of_a_models_older_code_are_not_reused(cli):
    source = "from contract_lab.environments import Insurance\n\ndef model():\n    return Insurance(r={})\n"
    write("edited.py", source.format(1.0))
    write("conf/environment/edited.yaml", "_target_: edited.model")
    command = "--config-dir", "conf", "environment=edited", QUIET, "hydra.run.dir=out"
    assert cli(*command)[0] == 0
    write("edited.py", source.format(2.0))
    code, printed = cli(*command)
    assert (code, "earlier version of the model's code" in printed) == (2, True)


def test_a_job_stored_in_format_1_opens_whole_and_resumes(cli, solved):
    shutil.copytree(ROOT / "tests/data/format_1", "old")
    runs = stored.load([Path("old")]).runs
    assert [run.record["params"]["c"] for run in runs] == [0.2, 0.5]
    assert all(run.history.keys() == {"metrics", "curves"} for run in runs)
    assert plot.main(["old"]) == 0
    assert len(list(Path("old/figures").rglob("*.pdf"))) == 4
    assert cli(*FORMAT_1, QUIET, "hydra.run.dir=old")[0] == 0
    assert solved == []
    assert cli(*FORMAT_1, QUIET, "hydra.run.dir=new")[0] == 0
    for old, new in zip(records("old"), records("new"), strict=True):
        assert old.keys() <= new.keys()
        assert new["t"] == pytest.approx(old["t"], abs=1e-9)


def test_a_newer_format_is_refused_and_a_torn_line_is_dropped(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format_1", tmp_path / "old")
    lines = (folder / "results.jsonl").read_text()
    write(folder / "results.jsonl", lines[:-40])
    assert len(stored.load([folder]).runs) == 1
    write(folder / "results.jsonl", json.dumps({"format_version": 99}) + "\n")
    with pytest.raises(stored.StoredError, match="format_version=99"):
        stored.load([folder])
