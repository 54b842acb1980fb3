"""Scenarios and types under the runner."""

from pathlib import Path

import pandas
import pytest
from helpers import QUIET, numbers, records, write
from wandb_files import offline_runs

BUYERS = "segment,taste,share\nlow,2,50%\nhigh,3,50%\n"
SALE = "environment=nonlinear_pricing", "environment.types.file=buyers.csv", "hydra.run.dir=out"
OWN_MODEL = """
import contract_lab as cl
from contract_lab.environments import NonlinearPricing

def model():
    return cl.Screening(NonlinearPricing(), cl.Table("buyers.csv"))
"""


def test_a_sweep_over_types_from_a_file_is_stored_and_resumed(cli):
    write("buyers.csv", BUYERS)
    job = (*SALE, "+sweep.grid.c=[1,2]", "statics=[c]", QUIET)
    code, printed = cli(*job)
    assert code == 0 and "2 item(s) for 2 of 2 types" in printed
    rows, summary = pandas.read_csv("out/types.csv"), pandas.read_csv("out/summary.csv")
    assert rows["type"].tolist() == ["low", "high"] * 2 and rows["params.c"].tolist() == [1, 1, 2, 2]
    assert rows["quality"].tolist() == pytest.approx([1, 3, 0.5, 1.5])
    assert rows["rent"].tolist() == pytest.approx([0, 1, 0, 0.5])
    assert rows["marginal price"].tolist() == pytest.approx([2, 3] * 2)
    assert summary["t.quality.high"].tolist() == pytest.approx([3, 1.5]) and summary["err_t"].isna().all()
    assert [x["statics"]["c"]["u1"] for x in records("out")] == pytest.approx([-2.5, -0.625])

    first, results = numbers("out"), Path("out/results.jsonl")
    results.write_text(results.read_text().splitlines(keepends=True)[0])
    assert "1 of 2 run(s) to solve" in cli(*job)[1] and numbers("out") == first


@pytest.mark.parametrize("job", [SALE, ("--config-dir", "conf", "environment=own", "hydra.run.dir=out")])
def test_a_changed_file_does_not_resume_whether_a_key_or_the_code_names_it(cli, job):
    write("buyers.csv", BUYERS)
    write("own_sale.py", OWN_MODEL)
    write("conf/environment/own.yaml", "_target_: own_sale.model")
    assert cli(*job, QUIET)[0] == 0 and "0 of 1 run(s) to solve" in cli(*job, QUIET)[1]
    write("buyers.csv", BUYERS.replace("low,2,50%", "low,2,60%"))
    code, printed = cli(*job, QUIET)
    assert code == 2 and "an earlier version of the model's code or data" in printed


def test_any_model_takes_scenarios_and_is_set_beside_the_contract_that_trusts_it(cli):
    code, printed = cli(
        "environment=finite", "environment.c=0.3", "+environment.scenarios.grid.c=[0.3,0.4]", "hydra.run.dir=out"
    )
    (record,) = records("out")
    assert code == 0 and record["t"] == pytest.approx([0, 3], abs=1e-6) and record["u1"] == pytest.approx(21.6)
    assert record["trusting"]["u1"] == pytest.approx([24 - 0.8 * 2.0625, 12 - 0.4 * 2.0625])
    assert "worst u1 11.175" in printed and not [note for note in record["notes"] if "worked out" in note]
    report = Path("out/report.html").read_text()
    assert ': scenarios" src=' in report and "By scenario" in report and ': agents" src=' not in report


def test_types_who_are_left_out_are_drawn_and_logged(cli):
    job = "environment=regulation environment.types.exclusion=true +environment.types.grid.cost=[3,4,5]"
    code, _ = cli(*job.split(), "+sweep.grid.fixed_cost=[0,5]", "wandb.mode=offline", "hydra.run.dir=out")
    rows = pandas.read_csv("out/types.csv")
    assert code == 0 and rows["served"].tolist() == [True] * 5 + [False] and rows["output"].isna().sum() == 1
    report = Path("out/report.html").read_text()
    assert [report.count(f': {kind}" src=') for kind in ("optimum", "types", "tariff")] == [1, 2, 2]
    assert len(offline_runs("out")) == 3


@pytest.mark.parametrize(
    ("args", "words"),
    [
        ("environment=regulation environment.types.file=none.csv", "environment.types.file='none.csv': it cannot be"),
        ("environment=regulation +environment.types.grid.cots=[1,2]", "environment.types.cots=[1, 2]: the problem has"),
        ("environment=regulation +environment.types.grid.cost=[1,-2]", "environment.types.cost=-2.0: in type 1"),
        ("environment=regulation environment.types.weights=[1,2]", "environment.types.weights=(1.0, 2.0): give 11"),
        ("environment=regulation +environment.types.poled=true", "did you mean 'pooled'"),
        ("environment=regulation +sweep.grid.cost=[1,2]", "sweep='cost': it differs by type"),
        ("environment=regulation statics=[cost]", "statics='cost': it differs by type"),
        ("environment=regulation +environment.scenarios.grid.slope=[1,2]", "scenarios or types"),
        ("environment=income_tax environment.types.exclusion=true", "environment.types.exclusion=True"),
        ("environment=team +environment.scenarios.grid.c=[1,2]", "one agent and one period"),
    ],
)
def test_a_bad_key_is_refused_before_any_work(cli, tmp_path, args, words):
    code, printed = cli(*args.split())
    assert code == 2 and words in printed and printed.count("\n") == 1 and list(tmp_path.iterdir()) == []
