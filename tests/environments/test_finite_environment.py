import pytest
from helpers import TRAIN, error, records, run, write

import contract_lab as cl
from contract_lab.environments import Finite, utilities

ROOT_OF_PAY, NEUTRAL = utilities.Sqrt(wealth=0.0), utilities.RiskNeutral()
FILES = {
    "plain": "action,cost,low,high\nshirk,0,0.6,0.4\nwork,1,0.2,0.8\nreward,,0,30\n",
    "european": "\ufeffModel;;;\r\n;lo;hi;Cost\r\nReward;0 €;30,00 €;\r\nshirk;0,6;0,4;0\r\nwork;0,2;0,8;1\r\n;;;\r\n",
    "per cents": "action\tlow\thigh\tcosts\nshirk\t60%\t40%\t0\nwork\t20%\t80%\t1\nrewards\t0\t30\n".encode("utf-16"),
    "numbered outcomes": "action,0,1,cost\nshirk,0.6,0.4,0\nwork,0.2,0.8,1\nreward,0,30,\n",
}


@pytest.mark.parametrize("name", FILES)
def test_files_as_spreadsheets_save_them(tmp_path, name):
    write(tmp_path / "t.csv", FILES[name])
    solution = cl.solve(Finite(file=str(tmp_path / "t.csv"), utility=ROOT_OF_PAY, u_res=2.0))
    assert (solution.u1, solution.chosen.name) == (pytest.approx(14), "work")


def test_bare_chances_need_rewards_and_costs(tmp_path):
    write(tmp_path / "t.csv", "0.6,0.4\n0.2,0.8\n")
    with pytest.raises(cl.InputError, match="give 2 numbers, one for each column"):
        Finite(file=str(tmp_path / "t.csv"))
    assert cl.solve(
        Finite(file=str(tmp_path / "t.csv"), rewards=(0, 30), costs=(0, 1), utility=NEUTRAL)
    ).u1 == pytest.approx(22)


@pytest.mark.parametrize(
    ("row", "fault"), [((0.2, 0.7), "sums to 0.9"), ((-0.2, 1.2), "negative"), ((1.0,), "has 1 entries|empty cell")]
)
def test_a_bad_row_is_named(tmp_path, row, fault):
    with pytest.raises(cl.InputError, match=rf"row 2 .*({fault})"):
        Finite(probabilities=((0.6, 0.4), row), rewards=(0, 1), costs=(0, 1))
    write(tmp_path / "t.csv", f"low,high\n0.6,0.4\n{','.join(map(str, row))}\n")
    with pytest.raises(cl.InputError, match=rf"line 3 .*({fault})"):
        Finite(file=str(tmp_path / "t.csv"))


@pytest.mark.parametrize(
    ("contracts", "t"), [("free", [0, 5, 0]), ("rising", [0, 4, 4]), ("affine", [0, 0.4]), ("linear", [0.4])]
)
def test_each_class_of_contracts(contracts, t):
    """Work must gain 1: it moves a chance of 0.25 from the worst outcome, 0.2 of it to the middle one."""
    table = {"probabilities": ((0.5, 0.05, 0.45), (0.25, 0.25, 0.5)), "rewards": (0, 7.5, 20), "costs": (0, 1)}
    solution = cl.solve(Finite(**table, utility=NEUTRAL, contracts=contracts, target_action=1))
    assert error(solution.t, t) < 1e-9
    assert solution.certificate.evidence == "proof"


def test_the_command_solves_a_file_and_draws_its_figures(tmp_path):
    write(tmp_path / "t.csv", FILES["plain"])
    keys = ["environment=finite", "environment.file=t.csv", "environment.utility.wealth=0", "environment.u_res=2"]
    done = run([*TRAIN, *keys, "wandb.mode=disabled", "hydra.run.dir=out"], tmp_path)
    assert done.returncode == 0, done.stderr
    (record,) = records(tmp_path / "out")
    assert (record["u1"], record["chosen"]["name"], record["first_best"]["u1"]) == (
        pytest.approx(14),
        "work",
        pytest.approx(15),
    )
    assert {path.suffixes[-2] for path in tmp_path.glob("out/figures/economics/*.png")} == {".wage", ".actions"}
