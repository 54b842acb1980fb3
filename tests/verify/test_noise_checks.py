import dataclasses

import pytest
import torch
from helpers import model_of
from torch import distributions as D

import contract_lab as cl
from contract_lab.noise.draws import ByQuantile
from contract_lab.noise.sampling import Plan
from contract_lab.verify.noise_checks import MOMENT_TOLERANCE, check_noise

UNIT = cl.Box([0.1], [0.9])


def findings(law, pay=torch.tanh, actions=(0.5, 0.7), spoil=lambda rule: rule, **crn):
    def utility(a, t, x):
        return t[0] * pay(x.double()).sum()

    model = model_of(cl.Problem(utility, utility, UNIT, UNIT, noise=lambda a, t: law(a[0])), **crn)
    a = torch.tensor(actions, dtype=torch.float64)[:, None]
    judged = model.with_rule(spoil(model.rule.independent()))
    return check_noise(judged, model.batch.lanes.expand(len(a)), a, torch.full_like(a, 0.5))


SOUND = {
    "normal": lambda a: D.Normal(a, 2.0),
    "cauchy": lambda a: D.Cauchy(a, 1.0),
    "student": lambda a: D.StudentT(2.5, a, 1.0),
    "wide lognormal": lambda a: D.LogNormal(a, 3.0),
    "gamma": lambda a: D.Gamma(a, 2.0),
    "uniform": lambda a: D.Uniform(a, 2.0),
    "poisson": lambda a: D.Poisson(30 * a),
    "bernoulli": D.Bernoulli,
    "categorical": lambda a: D.Categorical(torch.stack([a, 1 - a])),
    "joint normal": lambda a: D.MultivariateNormal(a.expand(3), torch.eye(3) + 1),
    "many paretos": lambda a: D.Pareto(a.expand(11), 2.06),
    "many lognormals": lambda a: D.LogNormal(a.expand(40), 1.5),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_law_under_bounded_pay_passes(name):
    found = findings(SOUND[name])
    assert found.invalid == [None, None]
    assert found.moment_error.max() < MOMENT_TOLERANCE
    assert not found.divergent.any()


def test_a_variance_that_lies_beyond_a_weighted_sample_is_not_held_against_it():
    assert findings(SOUND["many paretos"], pay=lambda x: x, held_out=32768).moment_error.max() < MOMENT_TOLERANCE


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (D.Bernoulli, "Bernoulli's probs is 2 at this answer, but must be from 0 to 1"),
        (lambda a: D.Categorical(torch.stack([1 - a, a])), "Categorical's probs is -1"),
        (lambda a: D.LogNormal(0.0, 1 - a), "Normal's scale is -1"),
    ],
)
def test_a_parameter_outside_its_limits_is_named_and_one_on_them_is_not(law, words):
    on_the_limit, beyond = findings(law, actions=(1.0, 2.0)).invalid
    assert on_the_limit is None
    assert words in beyond


@pytest.mark.parametrize(
    ("law", "pay", "diverges"),
    [
        (lambda a: D.Cauchy(a, 1.0), lambda x: x, True),
        (lambda a: D.StudentT(1.9, a, 0.1), torch.square, True),
        (lambda a: D.StudentT(2.5, a, 0.1), torch.square, False),
        (lambda a: D.LogNormal(a, 0.5), torch.exp, True),
        (lambda a: D.LogNormal(a, 0.5), lambda x: torch.exp(-x), False),
        (lambda a: D.Laplace(a, 1.0), torch.exp, True),
        (lambda a: D.Normal(a, 1.0), lambda x: torch.exp(6 * x), False),
        (lambda a: D.Cauchy(a.expand(2), 1.0), lambda x: x[1], True),
        (lambda a: D.Uniform(0.0, a), torch.log, False),
    ],
)
def test_an_expectation_that_does_not_exist_is_found(law, pay, diverges):
    assert findings(law, pay).divergent.tolist() == [diverges] * 2


def test_a_rule_that_misses_the_laws_moments_is_found():
    def shrunk(rule):
        return dataclasses.replace(rule, plans=(Plan((ByQuantile(1, lambda u: 0.8 * torch.special.ndtri(u)),)),))

    assert findings(SOUND["normal"], spoil=shrunk, method="sobol").moment_error.min() > MOMENT_TOLERANCE
