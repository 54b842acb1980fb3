"""The answer can be read at a glance: by its names, with no rounding, and with no error that is not known."""

import dataclasses
from pathlib import Path

import numpy
import pandas
import pytest
from helpers import QUIET, write

import contract_lab as cl
from contract_lab.core.pay_table import zeroed, zeroed_utilities
from contract_lab.environments import Finite, Tournament
from contract_lab.reporting import grouping, stored
from contract_lab.reporting.economics import optimum_figure
from contract_lab.reporting.main_figure import answer_figure

TABLE = "action,cost,flop,[hit]\nidle,0,0.6,0.4\ntoil,1,0.2,0.8\nreward,,0,30\n"


def ticks(labels):
    return [label.get_text() for label in labels]


def test_a_table_is_shown_by_its_labels_everywhere(cli):
    write("table.csv", TABLE)
    job = "environment=finite", "environment.file=table.csv", "+sweep.grid.c=[1,3]", QUIET, "hydra.run.dir=out"
    code, printed = cli(*job)
    assert code == 0
    for shown in (printed, Path("out/report.html").read_text()):  # sqrt(1 + 11.25) - 1 = cost / (0.8 - 0.4)
        assert [x for x in ("flop: 0, [hit]: 11.25", "toil", "Chance of [hit]", "0.6") if x not in shown] == []
        assert "probabilities=" not in shown
    rows = pandas.read_csv("out/summary.csv")
    assert rows["action"].tolist() == ["toil", "idle"]
    assert rows["wage.[hit]"].tolist() == pytest.approx([11.25, 0])
    assert rows[["err_a", "err_t", "delta_u1", "abs_err_t"]].isna().all(axis=None) and (rows["gap"] < 1e-8).all()

    (study,) = grouping.studies(stored.load([Path("out")]))
    wages, chances, evidence = answer_figure(study).axes
    assert ticks(wages.get_xticklabels()) == ticks(chances.get_xticklabels()) == ["flop", "[hit]"]
    assert [bar.get_height() for bar in chances.patches] == pytest.approx([0.2, 0.8, 0.6, 0.4])
    assert len({bar.get_x() for bar in chances.patches}) == 4
    assert "gap" in evidence.get_xticklabels()[0].get_text()
    assert ticks(optimum_figure(study).axes[1].get_yticklabels()) == ["idle", "toil"]


def test_a_solution_prints_its_labels():
    lines = [" ".join(line.split()) for line in repr(cl.solve(Finite(outcome_labels=("bad", "good")))).splitlines()]
    assert {"Wage at bad 0", "Wage at good 11.25", "Action a work", "Agent is tied with shirk"} <= set(lines)


@pytest.mark.parametrize("labels", [("one",), ("same", "same"), "ab"])
def test_labels_that_do_not_fit_the_outcomes_are_refused(labels):
    with pytest.raises(cl.InputError, match="outcome_labels"):
        cl.solve(dataclasses.replace(Finite().problem(), outcome_labels=labels))


def test_unequal_agents_have_a_line_each_and_no_rent_prints_as_zero():
    game = Tournament(c=(1.0, 1.5), max_handicap=1.0)
    solutions = cl.sweep(game, {"sigma": [0.5, 1.0]}, cl.Newton(global_search=False))
    lines = cl.plot_optimum(solutions).axes[-2].get_lines()
    assert [line.get_ydata()[0] for line in lines] == pytest.approx([1, 1 / 1.5])  # the efficient v / c
    assert "u2 [0, 0]" in " ".join(repr(solutions[0]).split())

    panels = cl.plot_entries(solutions[0], [1.0, 1.5], "cost").axes
    assert [panel.get_lines()[0].get_xdata().tolist() for panel in panels] == [[1.0, 1.5]]
    with pytest.raises(cl.InputError, match="against"):
        cl.plot_entries(solutions[0], range(7))


@pytest.mark.parametrize("equilibrium", ["best", "worst"])
def test_a_game_of_choices_leads_with_each_agents_pay_and_labelled_action(cli, equilibrium):
    model = "environment=chain", "environment.size=2", f"environment.equilibrium={equilibrium}"
    code, printed = cli(*model, QUIET, "figures.enabled=false", "hydra.run.dir=out")
    assert code == 0 and "work, work" in printed and "Each agent's u2" in printed and "n/a" not in printed
    assert pandas.read_csv("out/summary.csv")["action"].tolist() == ["work, work"]
    (study,) = grouping.studies(stored.load([Path("out")]))
    pay, actions, *_ = answer_figure(study).axes
    # A bonus must cover a cost of 1 from a chance of 1/2 if the other works, and of 1/4 if he shirks.
    assert sorted(pay.get_lines()[0].get_ydata()) == pytest.approx([2, 2] if equilibrium == "best" else [2, 4])
    assert ticks(actions.get_yticklabels()) == ["work"]


def test_a_long_free_wage_has_columns_at_quantiles(cli):
    model = "environment=moral_hazard", "environment/wage=free", "environment.target_action=2"
    assert cli(*model, QUIET, "figures.enabled=false", "hydra.run.dir=out")[0] == 0
    (study,) = grouping.studies(stored.load([Path("out")]))
    record, row = study.runs[0].record, pandas.read_csv("out/summary.csv").iloc[0]
    at_quantiles = numpy.interp([2 - 1.2816, 2, 2 + 1.2816], record["outcomes"], record["t"])
    assert row[["wage.q10", "wage.q50", "wage.q90"]].tolist() == pytest.approx(at_quantiles, abs=1e-2)


def test_a_robust_certificate_does_not_deny_ties_that_it_has_not_listed():
    printed = repr(cl.solve(cl.Robust(Finite(), {"c": [0.2, 0.3]})))  # He is tied with shirking at the higher cost.
    assert "no action that was found" not in printed and "no other peak" not in printed


def test_only_rounding_is_printed_as_zero():
    assert zeroed([2e7, 5e-3, -2e-14, None]) == [2e7, 5e-3, 0, None]
    assert zeroed_utilities([-2e-14], 1.0, {"participation": 1.0}) == [0]
    assert zeroed_utilities([8e-17], 0.1, {}, settled=True) == [0]
    assert zeroed_utilities([-2e-15], 2e7, {"participation": 1e22}) == [-2e-15]  # a CRRA utility of dollars


def test_the_version_is_our_own(cli, capsys):
    with pytest.raises(SystemExit):
        cli("--version")
    assert capsys.readouterr().out == f"Contract Lab {cl.__version__}\n"
