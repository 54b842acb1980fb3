import csv
import re
import shutil
from pathlib import Path

import pytest
from helpers import QUIET, TRAIN, numbers, records, run, write

from contract_lab.reporting import convergence, grouping, stored
from contract_lab.runner import plot, workspace

FRAGILE = """
import contract_lab as cl

def model(k, label="", fails_at=2.0):
    if k == -1:
        raise KeyError("while building")

    def principal(a, t):
        if k == fails_at:
            raise ZeroDivisionError("while solving")
        return k * a[0] - t[0] ** 2

    box = cl.Box([-9], [9])
    return cl.Problem(principal, lambda a, t: -((a[0] - t[0]) ** 2), box, box)
"""


@pytest.fixture
def fragile(tmp_path):
    write(tmp_path / "fragile.py", FRAGILE)
    write(tmp_path / "conf/environment/fragile.yaml", "_target_: fragile.model\nk: 1\nlabel: plain\n")
    return "--config-dir", "conf", "environment=fragile", "hydra.run.dir=out"


def pictures(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.png"))


def test_one_run_writes_the_promised_files(cli):
    code, printed = cli("environment=logistic", "environment.c=0.1", "statics=[c]", "hydra.run.dir=out")
    (record,) = records("out")
    assert code == 0
    assert "First-order approach holds" in printed
    assert "out/results.jsonl" in printed
    assert record["params"] == {"c": 0.1, "s": 1.0, "a0": 0.0, "w_min": 0.25}
    assert (record["format_version"], record["environment"], record["sweep"], record["seed"]) == (
        1,
        "logistic",
        None,
        0,
    )
    assert (record["solver"], record["status"], len(record["t"]), len(record["a"])) == ("newton", "converged", 2, 1)
    assert max(record[name] for name in ("err_a", "err_t", "delta_u1", "delta_u2")) < 1e-5
    assert record["statics"]["c"]["u1"] < 0
    assert pictures("out/figures") == ["economics/logistic.agent.png", "economics/logistic.wage.png", "logistic.png"]
    assert Path("out/figures/logistic.pdf").read_bytes().startswith(b"%PDF")
    assert "c: 0.1" in Path("out/config.yaml").read_text()
    assert '"torch"' in Path("out/job.json").read_text()
    assert not re.search(r'(src|href)="?http', Path("out/report.html").read_text())


def test_the_free_wage_from_the_command_line(cli):
    parts = "environment=moral_hazard environment/output=normal environment.output.sigma=10 environment/utility=crra"
    parts += " environment.utility.gamma=2 environment.utility.wealth=50 environment/wage=free environment.c=4e-7"
    parts += (
        " environment.u_res=-0.0125 environment.w_min=0 environment.action_bounds=[0,150] environment.target_action=80"
    )
    assert cli(*parts.split(), "hydra.run.dir=out")[0] == 0
    (record,) = records("out")
    assert (record["a"], record["notes"], len(record["t"])) == ([80], [], len(record["outcomes"]))
    assert record["u2"] == pytest.approx(-0.0125)
    assert record["agency_cost"] > 0
    assert len(pictures("out")) == 3


def test_axes_pairs_ranges_and_seeds(cli):
    axes = (
        "+sweep.grid.c.log=[0.1,10,3]",
        "+sweep.paired.r=[1,2]",
        "+sweep.paired.sigma=[0.5,0.25]",
        "sweep.seeds=[0,7]",
    )
    assert cli(*axes, "hydra.run.dir=out")[0] == 0
    points = [(*(x["params"][key] for key in ("c", "r", "sigma")), x["seed"]) for x in records("out")]
    assert points == [(c, *pair, seed) for c in (0.1, 1, 10) for pair in ((1, 0.5), (2, 0.25)) for seed in (0, 7)]
    (study,) = grouping.studies(stored.load([Path("out")]))
    assert study.axes == [("c",), ("r", "sigma")]
    assert pictures("out/figures") == [
        "economics/holmstrom_milgrom_c_r_sigma.optimum.png",
        "holmstrom_milgrom_c_r_sigma.png",
    ]


def test_the_figure_has_log_axes_bands_and_absolute_errors_where_the_reference_is_zero(cli):
    cli(
        "sweep=insurance/ell",
        "solver=paper",
        "solver.outer_steps=300",
        "sweep.seeds=[0,1,2]",
        QUIET,
        "hydra.run.dir=out",
    )
    panels = convergence.convergence_figure(grouping.studies(stored.load([Path("out")]))[0]).axes
    assert [panel.get_yscale() for panel in panels] == ["log"] * 4
    assert ["absolute" in panel.get_ylabel() for panel in panels] == [False, False, False, True]
    assert len(panels[0].collections) == 6


@pytest.mark.slow
def test_a_multirun_is_one_figure_and_can_be_redrawn(cli):
    code, _ = cli("-m", "environment=insurance", "environment.r=0.1,10", "seed=0,1", QUIET, "hydra.sweep.dir=many")
    assert code == 0
    assert len(Path("many/summary.csv").read_text().splitlines()) == 5
    assert plot.main(["many", "--no-economics"]) == 0
    assert pictures("many") == ["figures/insurance.png"]
    assert grouping.studies(stored.load([Path("many")]))[0].axes == [("r",)]
    assert plot.main(["nowhere"]) == 2


@pytest.mark.slow
def test_a_multirun_of_sweeps_runs_both_grids(cli):
    assert cli("-m", "sweep=insurance/ell,two_signals/sigma1", QUIET, "hydra.sweep.dir=many")[0] == 0
    assert [len(records(f"many/{job}")) for job in (0, 1)] == [6, 7]


@pytest.mark.slow
def test_stored_runs_overlay(cli):
    for solver in ("newton", "paper"):
        cli("sweep=insurance/ell", f"solver={solver}", QUIET, f"hydra.run.dir={solver}")
    assert plot.main(["newton", "paper", "--out", "both", "--no-economics"]) == 0
    assert pictures("both") == ["figures/insurance_ell.png"]
    assert set(grouping.studies(stored.load([Path("newton"), Path("paper")]))[0].variants) == {
        "solver=newton",
        "solver=paper",
    }


def test_runs_in_the_same_second_get_their_own_folders(cli):
    assert [cli(QUIET, "hydra.run.dir=outputs/${unique_suffix:}")[0] for _ in range(2)] == [0, 0]
    assert len(list(Path("outputs").iterdir())) == 2
    assert "${unique_suffix:}" in cli("--cfg", "hydra", "--package", "hydra.run")[1]


def test_a_failed_point_does_not_stop_the_rest(cli, fragile):
    code, printed = cli(*fragile, "+sweep.grid.k=[-1,1,2,3]")
    assert code == 1
    assert [x["status"] for x in records("out")] == ["error", "converged", "error", "converged"]
    assert records("out")[3]["t"] == pytest.approx([1.5])
    assert "ZeroDivisionError" in Path("out", records("out")[2]["traceback"]).read_text()
    assert [word for word in ("k=-1", "k=2", "while building", "while solving") if word not in printed] == []
    assert "Traceback (most" not in printed
    assert "while solving" in Path("out/report.html").read_text()


def test_a_run_that_does_not_converge_fails_the_job(cli):
    code, printed = cli("solver=paper", "solver.outer_steps=10", QUIET)
    assert (code, "budget_spent" in printed, "Raise outer_steps" in printed) == (1, True, True)


def test_names_stay_text(cli, fragile, tmp_path):
    name = r"=1+1 <script>x</script> $\bad{$ ../../[red]"
    write("conf/sweep/odd.yaml", f"name: '{name}'\ngrid:\n  label: ['@SUM(1)', '$^$']\n")
    code, printed = cli(*fragile, "sweep=odd")
    assert (code, "[red]" in printed) == (0, True)
    assert "<script>" not in Path("out/report.html").read_text()
    with open("out/summary.csv", encoding="utf-8") as table:
        row = next(csv.DictReader(table))
    assert (row["sweep"], row["params.label"]) == (f"'{name}", "'@SUM(1)")
    assert {path.parent for path in tmp_path.rglob("*.png")} == {
        tmp_path / "out/figures",
        tmp_path / "out/figures/economics",
    }


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_shards_merge_into_the_single_jobs_results(cli, tmp_path, launcher):
    sweep = "sweep=logistic/c", "figures.economics=false"
    assert cli(*sweep, QUIET, "hydra.run.dir=single")[0] == 0
    done = run([*TRAIN, "-m", *sweep, "shards=2", f"launcher={launcher}", "hydra.sweep.dir=sharded"], tmp_path)
    assert done.returncode == 0, done.stderr
    assert [len(records(f"sharded/{shard}")) for shard in (0, 1)] == [3, 3]
    assert numbers("sharded") == numbers("single")
    assert pictures("sharded") == ["figures/logistic_c.png"]
    shutil.rmtree("sharded/figures")
    assert plot.main(["sharded", "--no-economics"]) == 0
    assert pictures("sharded") == ["figures/logistic_c.png"]


def test_the_workspace_has_four_panels_for_each_sweep(cli, capsys):
    cli("sweep.include=[insurance/ell,logistic/c]", "reference.method=none", QUIET, "hydra.run.dir=out")
    views = workspace.build_workspaces(stored.load([Path("out")]), "team", "project")
    assert [view.name for view in views] == ["insurance/ell", "logistic/c"]
    assert [panel.title for panel in views[0].sections[0].panels] == ["err_a", "err_t", "delta_u1", "abs_delta_u2"]
    assert workspace.main(["out", "--entity", "team"]) == 2
    assert "needs a W&B login" in capsys.readouterr().err
