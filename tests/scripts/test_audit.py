"""A slice of scripts/audit.py."""

import sys

import numpy as np
import pytest
from helpers import ROOT, run, slow

from audit import check_game, check_model, check_tails
from audits.findings import WRONG
from audits.games import draw_game, largest_gain
from audits.piecewise import check_piecewise
from audits.planted import UNPROVED, check_planted, witness
from audits.planted import draw_model as draw_planted
from audits.variants import check_variants


@pytest.mark.parametrize(
    "draw", [0, 3, 4, 6, 7, 8, 9, 12, 15, 16, 18, 20, 1203, *slow(1, 2, 5, 10, 11, 13, 14, 17, 19)]
)
def test_a_random_model_reaches_its_known_optimum(draw):
    finding = check_model(draw)
    assert finding.outcome == "converged", finding


@pytest.mark.parametrize("draw", [0, 1, *slow(2, 3)])
def test_a_random_game_leaves_no_agent_a_deviation(draw):
    finding = check_game(draw)
    assert finding.outcome == "converged", finding


@pytest.mark.parametrize("draw", [1, 4, *slow(2, 5, 7, 8)])
def test_a_random_model_with_heavy_tails_is_within_the_tolerance(draw):
    finding = check_tails(draw)
    assert finding.outcome == "converged", finding


@pytest.mark.parametrize("draw", [1, 2, 3, 48, 140, 185, 283, 348, 351])
def test_a_random_piecewise_model_agrees_with_enumeration(draw):
    finding = check_piecewise(draw)
    assert finding.outcome == "converged", finding


@pytest.mark.parametrize("draw", range(6))
def test_random_scenarios_or_types_agree_with_enumeration(draw):
    finding = check_variants(draw)
    assert finding.outcome == "converged", finding


def test_the_scan_sees_a_deviation():
    drawn = draw_game(np.random.default_rng(0))
    a, t = np.full(drawn.game.action_box.shape, 3.9), np.ones(drawn.game.contract_box.shape)
    assert largest_gain(drawn, a, t) > 1


@pytest.mark.parametrize("draw", [0, 1, 2, 3, 5, 7, 8, 12, 14, 15, *slow(4, 9, 10, 11, 17, 18, 19)])
def test_no_bound_lies_below_the_witness_of_a_planted_model(draw):
    finding = check_planted(draw)
    assert finding.outcome not in (WRONG, UNPROVED), finding


def test_the_witness_sees_a_planted_band():
    model = draw_planted(np.random.default_rng([0, 2]))
    assert witness(model) > 2 * witness(model._replace(plant=model.plant._replace(shape="none")))


def test_no_slip_in_a_solver_ends_wrong_yet_converged(tmp_path):
    done = run([sys.executable, ROOT / "scripts/audit.py", "--kind", "slips", "--draws", "16", "--jobs", "1"], tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "| caught |" in done.stdout  # so the slips do reach the solvers
