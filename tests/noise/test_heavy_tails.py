"""Samples of many skewed or heavy-tailed shocks: their weights, and the estimate of their error."""

import math

import pytest
import torch
from helpers import model_of
from torch import distributions as D

import contract_lab as cl
from contract_lab.kernels.oracle import Oracle
from contract_lab.noise.sampling import Sampling

pytestmark = pytest.mark.usefixtures("no_summaries")


def piece_rate(worth, law):
    """If the mean of `worth` is m, then a = t = m / 2 and u1 = m^2 / 4."""
    box = cl.Box([0.0], [2.0])
    return cl.Problem(
        lambda a, t, x: a[0] * (worth(x) - t[0]),
        lambda a, t, x: t[0] * a[0] - a[0] ** 2 / 2,
        box,
        box,
        noise=lambda a, t: law(torch.ones(8)),
    )


MEANS = {
    "pareto": (lambda x: x.mean(), lambda one: D.Pareto(one, 1.5), 3.0),
    "square of a student": (lambda x: x.square().mean(), lambda one: D.StudentT(3 * one), 3.0),
    "exponential of normals": (lambda x: (2 * x).exp().mean(), lambda one: D.Normal(0 * one, 1.0), math.exp(2)),
    "exponential of losses": (lambda x: (x.sum() / 5).exp(), D.Exponential, 0.8**-8),
    "rare defaults": (lambda x: x.mean(), lambda one: D.Bernoulli(one[0].expand(30) / 1e5), 1e-5),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_weighted_sample_finds_a_mean_that_lies_in_the_tail(name):
    worth, law, mean = MEANS[name]
    model = model_of(piece_rate(worth, law), samples=16384)
    assert model.rule.kind == "sampling"
    one = torch.ones(1, 1, dtype=torch.float64)
    found = Oracle(model).values(model.batch.lanes, one, 0 * one)[0, 0].item()
    assert found == pytest.approx(mean, rel=2e-2 if name == "rare defaults" else 2e-3)


def test_light_tails_get_no_weights():
    assert model_of(piece_rate(lambda x: x.mean(), lambda one: D.Uniform(0 * one, one))).rule.importance is None


@pytest.fixture
def no_growth(monkeypatch):
    monkeypatch.setattr(Sampling, "refined", lambda self: None)


def test_a_tail_beyond_every_draw_is_not_converged(no_growth):
    """Draws down to a chance of 1e-15 miss 0.6% of this mean, and agree with each other."""
    problem = piece_rate(lambda x: x.mean() * 0.17 / 1.17, lambda one: D.Pareto(one, 1.17))
    solution = cl.solve(problem, crn=cl.Integration(samples=16384, held_out=65536), raise_on_failure=False)
    assert solution.status == "integration_error"


def test_agreement_with_a_held_out_sample_that_is_itself_unsure_is_not_enough(no_growth):
    """Among many seeds, some land near the optimum of a tiny held-out sample, wherever that is."""
    problem = piece_rate(lambda x: (x.sum() / 4).exp() * 0.75**8, D.Exponential)
    crn = cl.Integration(samples=64, held_out=64, tolerance=0.02)
    solutions = [cl.solve(problem, crn=crn, seed=seed, raise_on_failure=False) for seed in range(12)]
    assert min(x.certificate.integration_shift for x in solutions) < crn.tolerance / 4
    assert not any(x.converged for x in solutions)
