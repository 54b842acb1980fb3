import dataclasses
import sys

import pytest
import yaml
from helpers import QUIET, ROOT, numbers, records, reference, run, write

from contract_lab.runner import schema, variants
from contract_lab.runner.stops import RefusalError
from contract_lab.runner.yaml_files import read_yaml

CONF = ROOT / "conf"
SWEEP = """# @package _global_
defaults:
  - override /environment: insurance
sweep:
  name: café
  grid:
    ell: [-0.5, 0.001, 10]
"""


@pytest.mark.parametrize("path", sorted(CONF.glob("*/**/*.yaml")), ids=lambda path: str(path.relative_to(CONF)))
def test_every_file_builds_and_states_the_classs_defaults(path):
    content = read_yaml(path)[0]
    assert content == yaml.safe_load(path.read_text())
    if "_target_" in content and path.parts[-2] != "covariance":
        content.pop("defaults", None)
        built = variants.build_environment(content)[0]
        assert built == type(built)()


def test_the_top_level_defaults_are_the_classes():
    config = read_yaml(CONF / "config.yaml")[0] | {"crn": read_yaml(CONF / "crn/auto.yaml")[0]}
    config["wandb"]["project"] = "contract-lab"
    for key, kind in (
        ("crn", schema.Integration),
        ("reference", schema.Reference),
        ("figures", schema.Figures),
        ("wandb", schema.Tracking),
    ):
        assert config[key] == dataclasses.asdict(kind())


@pytest.mark.slow
def test_the_paper_sweep_is_the_papers(cli):
    assert cli("sweep=paper", QUIET, "reference.method=none", "solver.global_search=false", "hydra.run.dir=out")[0] == 0
    rows = reference("paper_optima")
    assert len({record["sweep"] for record in records("out")}) == 42
    for record, row in zip(records("out"), rows, strict=True):
        assert record["sweep"] == f"{row['environment']}/{row['varied']}"
        assert record["params"].items() >= row["params"].items()
        assert record["t"] == pytest.approx(row["t"], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("args", "words"),
    [
        ("environment.sigma=-1", ["environment.sigma=-1", "at least 0"]),
        ("environment.sigam=1", ["environment.sigam=1", "did you mean 'sigma'"]),
        ("+environment.sigam=1", ["environment.sigam=1", "did you mean 'sigma'"]),
        ("environment=logistc", ["did you mean 'logistic'"]),
        ("enviroment=logistic", ["did you mean 'environment'"]),
        ("sweep=logistic/cc", ["did you mean 'logistic/c'"]),
        ("environment.c=nan", ["environment.c=nan", "finite"]),
        ("environment.c=", ["environment.c=''", "a number"]),
        ("environment.c=0,5", ["environment.c=0,5", "decimal point"]),
        ("environment.c=[1", ["environment.c=[1", "cannot be read"]),
        ("environment.c=${nothing}", ["environment.c", "nothing"]),
        ("environment=multitask environment.c=[1,2]", ["environment.c=", "a list of 3"]),
        ("environment=multitask environment.tasks=1e9", ["environment.tasks", "at most 10,000,000"]),
        ("environment=moral_hazard environment.output.sigma=0", ["environment.output.sigma=0", "above 0"]),
        ("environment=moral_hazard environment.w_min=-2", ["environment.w_min=-2", "wealth + wage"]),
        ("environment=moral_hazard environment/utility=threshold environment/wage=free", ["strictly concave"]),
        ("environment=coupled_tasks environment.cost_matrix.bands=[0.9]", ["cost_matrix.bands", "positive definite"]),
        ("environment/wage=free", ["environment/wage=free", "moral_hazard"]),
        ("environment._target_=nowhere.Model", ["nowhere.Model", "cannot be imported"]),
        ("solver.starts=2.5", ["solver.starts=2.5", "whole number"]),
        ("crn.method=sobel", ["did you mean 'sobol'"]),
        ("crn.samples=1e12", ["crn.samples", "at most"]),
        ("crn=no_reuse", ["crn.reuse", "paper solver"]),
        ("seed=-1", ["seed=-1"]),
        ("statics=[sigam]", ["did you mean 'sigma'"]),
        ("wandb.project=a/b", ["wandb.project"]),
        ("+sweep.grid.c=[1,-1]", ["sweep axis c=-1", "above 0"]),
        ("+sweep.grid.cc=[1]", ["sweep axis cc", "did you mean 'c'"]),
        ("sweep.grid.c=[1]", ["+sweep.grid.c"]),
        ("+sweep.paired.c=[1,2] +sweep.paired.r=[1]", ["sweep.paired", "equal lengths"]),
        ("+sweep.grid.c.log=[0,1,5]", ["positive ends"]),
        ("+sweep.grid.c.log=[1,2,1000] +sweep.grid.r.log=[1,2,1000]", ["1,000,000 runs", "200,000"]),
        ("sweep=logistic/c environment.c=0.3", ["environment.c", "the sweep sets this key"]),
        ("-m environment.c=1,-1", ["environment.c=-1"]),
        ("-m seed=range(100000)", ["10,000 jobs"]),
        ("hydra/launcher=submitit_slurm", ["add -m"]),
        ("launcher=joblib", ["add -m"]),
        ("sweep=logistic/c shards=2", ["add -m"]),
        ("--config-dir nowhere", ["no such folder"]),
        ("--environment.c=1", ["drop the hyphens: environment.c=1"]),
        ("--seed 1", ["drop the hyphens: seed=VALUE"]),
        ("--experimental-rerun missing", ["--experimental-rerun missing", "--config-path"]),
        ("--resolve", ["--cfg"]),
        ("--run --multirun", ["give one"]),
        ("-m solver=glob(nothing*)", ["no values"]),
        ("-m environment.c=interval(1,2)", ["hydra/sweeper=optuna"]),
        ("hydra/sweeper=optuna", ["add -m"]),
        ("-m hydra/sweeper=optuna environment.cc=interval(1,2)", ["did you mean 'c'"]),
        ("objective=u3", ["objective='u3'", "summary.csv"]),
        ("solver.starts=${environment.c} +sweep.grid.c=[2,4]", ["solver.starts", "changes along the sweep"]),
        ("+sweep.grid.c=[2,4] +sweep.grid.r=[${environment.c}]", ["sweep.grid.r", "changes along the sweep"]),
    ],
)
def test_a_bad_config_is_refused_in_one_line_before_any_work(cli, tmp_path, args, words):
    code, printed = cli(*args.split())
    assert code == 2
    assert printed.count("\n") == 1
    assert [word for word in words if word not in printed] == []
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("argument", ["--help", "environment.c=-1", "sweep=logistic/cc"])
def test_help_and_refusals_do_not_import_torch(tmp_path, argument):
    script = "import sys; from contract_lab.runner.cli import main; main(sys.argv[1:]); print('torch' in sys.modules)"
    assert run([sys.executable, "-c", script, argument], tmp_path).stdout.split()[-1] == "False"


SAVED_AS = {
    "byte-order mark": ("yaml", SWEEP.encode("utf-8-sig")),
    "utf-16": ("yaml", SWEEP.encode("utf-16")),
    "utf-16 with no mark": ("yaml", SWEEP.encode("utf-16-be")),
    "cp1252": ("yaml", SWEEP.encode("cp1252")),
    "crlf": ("yaml", SWEEP.replace("\n", "\r\n")),
    "comment above the package": ("yaml", "# mine\n\n---\n" + SWEEP),
    "no-break spaces": ("yaml", SWEEP.replace(": ", ":\N{NO-BREAK SPACE}")),
    "yml": ("yml", SWEEP),
    "numbers": ("yaml", SWEEP.replace("[-0.5, 0.001, 10]", "[-.5, 1e-3, 010]")),
    "quoted numbers": ("yaml", SWEEP.replace("0.001", "'0.001'")),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_gives_the_clean_result(cli, form):
    write("clean/sweep/mine.yaml", SWEEP)
    write(f"saved/sweep/mine.{SAVED_AS[form][0]}", SAVED_AS[form][1])
    for folder in ("clean", "saved"):
        assert cli("--config-dir", folder, "sweep=mine", QUIET, f"hydra.run.dir={folder}/out")[0] == 0
    assert numbers("saved/out") == numbers("clean/out")
    assert [(x["sweep"], x["params"]["ell"]) for x in records("saved/out")] == [
        ("café", -0.5),
        ("café", 0.001),
        ("café", 10),
    ]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("c: 0,5", "environment.c='0,5': write a decimal point"),
        ("c:", "mine.yaml, line 4: c has an empty value"),
        ("c: .nan", "finite"),
    ],
)
def test_a_bad_value_in_a_file_is_named(cli, line, words):
    write("conf/environment/mine.yaml", f"defaults:\n  - insurance\n  - _self_\n{line}\n")
    code, printed = cli("--config-dir", "conf", "environment=mine")
    assert (code, words in printed) == (2, True)


BOMB = "a0: &a0 [1, 1, 1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}, *a{k}]\n" for k in range(30))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("c: [0,5, 1,5]", "decimal commas"),
        ("c: 1\nc: 2", "line 2: c is given twice"),
        ("a:\n\tb: 1", "not tabs"),
        ("", "no settings"),
        ("a: &x [*x]", "contains itself"),
        (BOMB, "100,000 values"),
        ("a: " + "[" * 50 + "]" * 50, "limit of 32"),
        ("# " + "x" * 2**21, "larger than 2 MB"),
        (b"c: \x81\xff", "not text"),
        ("name: Рынок".encode("cp1251"), "not text"),
        ("name: café".encode() + b" \xeb", "not text"),
    ],
    ids=range(11),
)
def test_an_unreadable_or_outsize_file_is_refused(tmp_path, text, words):
    write(tmp_path / "file.yaml", text)
    with pytest.raises(RefusalError, match=f"file.yaml.*{words}"):
        read_yaml(tmp_path / "file.yaml")


def test_a_hidden_file_is_refused(cli):
    write("conf/environment/logistic.yml", "c: 1")
    code, printed = cli("--config-dir", "conf", "environment=logistic")
    assert (code, "logistic.yml is hidden by the built-in file" in printed) == (2, True)
