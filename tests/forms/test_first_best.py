"""The first best of problems that keep their form, against closed forms."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from finite_models import CHANCES, COST, REWARD, table
from repeated_models import stage
from scipy import optimize
from torch import distributions as D

import contract_lab as cl
from contract_lab.api import first_best_batch
from contract_lab.forms.first_best import observed
from contract_lab.model.batch import Batch


@pytest.mark.parametrize("target", [None, 1])
def test_a_table_pays_the_flat_wage_that_meets_participation(target):
    problem = table(target_action=target)
    best, profits = cl.first_best(problem), CHANCES @ REWARD - (1 + COST) ** 2
    assert best.u1 == pytest.approx(float(profits.max() if target is None else profits[target]))
    assert (best.certificate.evidence, list(best.certificate.active)) == ("proof", ["participation"])
    assert best.problem is problem


def test_the_rewriting_leaves_the_stated_problem_alone():
    problem = table()
    hidden, seen = cl.solve_many([problem, observed(problem)])
    assert hidden.u1 == cl.solve(table()).u1 < seen.u1


def test_agents_who_are_told_what_to_do_have_no_other_equilibrium():
    game = cl.Game(
        lambda a, t: 3 * a.sum() - t.sum(),
        lambda a, t: t - a,
        [cl.Choices(2)] * 2,
        cl.Box(0.0, 5.0, shape=(2,)),
        reservation_utility=0.5,
    )
    best = cl.first_best(game)
    assert [best.u1, *best.u2.tolist()] == pytest.approx([3.0, 0.5, 0.5])
    assert not best.certificate.other_equilibria
    assert math.isnan(best.certificate.worst_u1)


def test_a_repeated_contract_can_dictate_work_on_the_floor():
    """The floor of 0.25 gives a utility of 1 and work costs 0.5, so no hidden action keeps this promise."""
    problem = cl.Repeated(stage(), discount=0.5, promise=1.0)
    assert cl.first_best(problem).u1 == pytest.approx(2 * (3.2 - 0.25))
    with pytest.raises(cl.InputError, match="promises from 2"):
        cl.solve(problem)


def test_each_lane_shares_risk_though_the_first_principal_is_neutral():
    problem = cl.Problem(
        lambda a, t, x, r: (4 * x - t[0]) - r * (4 * x - t[0]) ** 2,
        lambda a, t, x: 2 * torch.sqrt(t[0]) - a[0] ** 2,
        cl.Box([0.1], [0.9]),
        cl.Box([0.0], [4.0]),
        noise=lambda a, t: D.Bernoulli(a[0]),
        params={"r": 0.0},
        reservation_utility=1.75,
        free_schedule=True,
    )
    problem = dataclasses.replace(problem, target_action=0.5)
    neutral, averse = first_best_batch(Batch([problem, problem.with_params(r=0.1)], [0, 0]), cl.Integration())

    def loss(root):  # Participation holds where the roots of the two wages sum to 2.
        kept = np.array([0, 4]) - np.array([root, 2 - root]) ** 2
        return -np.mean(kept - 0.1 * kept**2)

    assert (neutral.converged, averse.converged) == (True, True)
    assert [neutral.u1, averse.u1] == pytest.approx([1.0, -optimize.minimize_scalar(loss, bounds=(0, 2)).fun])
