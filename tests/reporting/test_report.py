"""What a reader sees: in print, in the figures and in the report."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import QUIET, records, write
from scipy import stats

import contract_lab as cl
from contract_lab.environments import MoralHazard, outputs, utilities, wages
from contract_lab.reporting import convergence, grouping, painter, stored
from contract_lab.runner import execute


@pytest.mark.parametrize(
    ("output", "law"), [(outputs.Normal(sigma=2.0), stats.norm(4, 2)), (outputs.Poisson(), stats.poisson(4))]
)
def test_a_free_wage_prints_at_quantiles_of_the_outcome(output, law):
    parts = {"output": output, "utility": utilities.Log(), "wage": wages.Free()}
    solution = cl.solve(MoralHazard(**parts, c=0.02, target_action=4.0, u_res=0.5))
    shares, x, wage = np.array(solution.wage_quantiles()).T
    assert x == pytest.approx(law.ppf(shares), abs=0.02)
    assert wage == pytest.approx(np.interp(x, solution.outcomes, solution.t))
    assert f"{wage[3]:.6g} at x = {x[3]:.4g}" in repr(solution)
    assert "in all" not in repr(solution)


def test_sweeps_are_drawn_beside_the_solve_and_reported_economics_first(cli, monkeypatch):
    monkeypatch.setattr(painter, "usable_cores", lambda: 2)
    monkeypatch.setattr(painter, "_draw_here", None)  # only the processes can draw
    events, start, solve_many = [], painter.Painter.start, execute.solve_many
    monkeypatch.setattr(painter.Painter, "start", lambda self, study: events.append(study.name) or start(self, study))
    monkeypatch.setattr(
        execute, "solve_many", lambda *args, **more: events.append("solve") or solve_many(*args, **more)
    )
    assert cli("sweep.include=[insurance/ell,logistic/c]", "reference.method=none", "hydra.run.dir=out")[0] == 0
    assert events[:3] == ["solve", "insurance/ell", "solve"]
    contents, closed_form, own = re.split('<h2 id="s', Path("out/report.html").read_text())
    assert re.findall('<li><a href="#s(.)">(.*?)<', contents) == [("0", "insurance/ell"), ("1", "logistic/c")]
    order = [
        "log utility. Varied: c. Parameters: s=1, a0=0, w_min=0.25",
        ": optimum",
        ": wage",
        "Contract t",
        ": convergence",
    ]
    assert [own.index(text) for text in order] == sorted(own.index(text) for text in order)
    assert (closed_form.count("no independent reference"), own.count("no independent reference")) == (0, 6)
    assert [x["err_a"] for x in records("out")[6:]] == [0] * 6
    figures = map(convergence.convergence_figure, grouping.studies(stored.load([Path("out")])))
    assert ["final answer" in figure.axes[0].get_ylabel() for figure in figures] == [False, True]


def test_a_drawing_process_that_dies_costs_no_figure(cli):
    cli(QUIET, "hydra.run.dir=out")
    (study,) = grouping.studies(stored.load([Path("out")]))
    with painter.Painter(Path("figures"), ["convergence"], cores=2) as pool:
        pool.workers[-1].stop()
        (path,) = pool.finish([study])[study.name]["convergence"]
    assert path.read_bytes().startswith(b"\x89PNG")


def test_every_parameter_is_shown_even_those_that_no_file_states(cli):
    write("conf/environment/bare.yaml", "_target_: contract_lab.environments.MoralHazard\nc: 0.2\n")
    quick = "solver.global_search=false", "reference.method=none", QUIET
    _, printed = cli("--config-dir", "conf", "environment=bare", *quick, "hydra.run.dir=out")
    for shown in (printed, Path("out/report.html").read_text()):
        assert [x for x in ("c=0.2", "utility=log", "utility.wealth=1", "output.sigma=1") if x not in shown] == []
    assert records("out")[0]["params"] == {"c": 0.2}
