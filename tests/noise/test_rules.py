"""Each rule against a closed form: the value, the gradient and the Hessian in (a, t)."""

import math

import numpy as np
import pytest
import torch
from helpers import model_of
from torch import distributions as D
from torch.special import ndtr

import contract_lab as cl
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.precision import model_context
from contract_lab.verify.noise_checks import MOMENT_TOLERANCE, check_noise

BOX = cl.Box([0.1], [0.9])
POINT = torch.tensor([[0.6, 0.3]], dtype=torch.float64)
DATA = np.random.default_rng(0).lognormal(size=700)


def vector(*entries):
    return torch.stack([torch.as_tensor(x) + torch.zeros(()) for x in entries])


def call(mean, spread):
    """E max(X, 0) for a normal X."""
    d = mean / spread
    return mean * ndtr(d) + spread * torch.exp(-d * d / 2) / math.sqrt(2 * math.pi)


def lognormal_call(log_mean, sigma, strike):
    d = (log_mean - torch.log(strike)) / sigma
    return torch.exp(log_mean + sigma**2 / 2) * ndtr(d + sigma) - strike * ndtr(d)


def correlated(a, size):
    return D.MultivariateNormal(a * torch.eye(size)[0], 0.5 * torch.eye(size) + 0.5)


def orthant(first, second, correlation):
    """P(X < first, Y < second) for standard normals, by Plackett's integral over the correlation."""
    x, w = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(60))
    r = correlation * (x + 1) / 2
    heights = torch.exp(-(first**2 - 2 * r * first * second + second**2) / (2 - 2 * r * r)) / (1 - r * r).sqrt()
    return ndtr(first) * ndtr(second) + correlation * (w * heights).sum() / (4 * math.pi)


def poisson_tail(rate, least):
    return torch.special.gammainc(torch.tensor(float(least)), rate)


class Triangular(D.Distribution):
    """Only a density, with a kink at its mode."""

    support = D.constraints.unit_interval

    def __init__(self, peak):
        self.peak = peak
        super().__init__(validate_args=False)

    def log_prob(self, x):
        return torch.log(2 * torch.where(x < self.peak, x / self.peak, (1 - x) / (1 - self.peak)))


class OnlyQuantile(D.Distribution):
    def __init__(self, mean):
        self.scale = mean
        super().__init__(validate_args=False)

    def icdf(self, q):
        return -self.scale * torch.log1p(-q)


# name: the law of a, the payoff of (t, x), and its expectation of (a, t)
SUMMED = {
    "option on exp": (
        lambda a: D.Normal(a, 0.5),
        lambda t, x: torch.relu(x.exp() - 5 * t),
        lambda a, t: lognormal_call(a, 0.5, 5 * t),
    ),
    "narrow band": (
        lambda a: D.Normal(a, 1.0),
        lambda t, x: 1.0 * ((x - 1).abs() < t / 30),
        lambda a, t: ndtr(1 + t / 30 - a) - ndtr(1 - t / 30 - a),
    ),
    "two roots": (
        lambda a: D.Normal(a, 1.0),
        lambda t, x: x * x > t,
        lambda a, t: ndtr(a - t**0.5) + ndtr(-a - t**0.5),
    ),
    "capped option, paid if positive": (
        lambda a: D.Normal(a, 1.0),
        lambda t, x: (2 * torch.relu(x - t)).clamp(max=1) + (torch.relu(x - t) > 0),
        lambda a, t: 2 * call(a - t, 1) - 2 * call(a - t - 0.5, 1) + ndtr(a - t),
    ),
    "whole units": (lambda a: D.Exponential(1 / a), lambda t, x: t * x.floor(), lambda a, t: t / torch.expm1(1 / a)),
    "bands": (
        lambda a: D.Normal(a, 1.0),
        lambda t, x: torch.bucketize(x, vector(t, 3 * t)),
        lambda a, t: ndtr(a - t) + ndtr(a - 3 * t),
    ),
    "indexed bonus": (
        lambda a: correlated(a, 2),
        lambda t, x: x[0] - t * x[1] > 1,
        lambda a, t: ndtr((a - 1) / (1 - t + t * t).sqrt()),
    ),
    "cara in twelve signals": (
        lambda a: correlated(a, 12),
        lambda t, x: torch.exp(-x[0] - t * x[1:].mean()),
        lambda a, t: torch.exp(-a + (1 + t + t * t * 6 / 11) / 2),
    ),
    "option on an index of seven": (
        lambda a: D.Normal(a.expand(7), 1.0),
        lambda t, x: torch.relu(x[0] + t * x[1:].sum() - 1) + x[2],
        lambda a, t: call(a + 6 * t * a - 1, (1 + 6 * t * t).sqrt()) + a,
    ),
    "two correlated targets": (
        lambda a: correlated(a, 2),
        lambda t, x: (x[0] > t) & (x[1] > -t),
        lambda a, t: orthant(a - t, t, 0.5),
    ),
    "two combinations": (
        lambda a: correlated(a, 3),
        lambda t, x: torch.relu(x[0] - t * x[1]) + (x[1] + x[2] > t),
        lambda a, t: call(a, (1 - t + t * t).sqrt()) + ndtr(-t / 3**0.5),
    ),
    "three targets in two signals": (
        lambda a: correlated(a, 2),
        lambda t, x: ((x[1] > -t) & (x[0] - x[1] > t)) + 1.0 * (x[0] > 1),
        lambda a, t: orthant(t, a - t, -0.5) + ndtr(a - 1),
    ),
    "crossing jumps": (
        lambda a: D.Exponential(vector(1, a)),
        lambda t, x: (x[0] > t * x[1]) & (x[0] + x[1] > 1),
        lambda a, t: (
            a / (a + t) * torch.exp(-(a + t) / (1 + t)) + a / math.e * torch.expm1((1 - a) / (1 + t)) / (1 - a)
        ),
    ),
    "beating two rivals": (
        lambda a: D.Normal(vector(a, 0, 0), 1.0),
        lambda t, x: x[0] > x[1:].max() + t,
        lambda a, t: orthant((a - t) / 2**0.5, (a - t) / 2**0.5, 0.5),
    ),
    "exchange option": (
        lambda a: D.LogNormal(vector(a, 0), 0.5),
        lambda t, x: torch.relu(x[0] - 4 * t * x[1]),
        lambda a, t: lognormal_call(a - 0.125, 0.5**0.5, 4 * t * math.exp(0.125)),
    ),
    "four smooth": (
        lambda a: D.Normal(a.expand(4), 0.5),
        lambda t, x: (t * x).exp().sum() ** 2,
        lambda a, t: (2 * t * a).exp() * (4 * (t * t / 2).exp() + 12 * (t * t / 4).exp()),
    ),
    "sum of uniforms": (
        lambda a: D.Uniform(vector(a, 0), vector(a + 1, 1)),
        lambda t, x: x.sum() > 1 + t,
        lambda a, t: 1 - (1 + t - a) ** 2 / 2,
    ),
    "best of two exponentials": (
        lambda a: D.Exponential(vector(a, 1)),
        lambda t, x: x.max() < 3 * t,
        lambda a, t: torch.expm1(-3 * t * a) * torch.expm1(-3 * t),
    ),
    "three gammas": (
        lambda a: D.Gamma(vector(2, 0.7, 5), 1 / a),
        lambda t, x: torch.exp(-t * x.sum()),
        lambda a, t: (1 + a * t) ** -7.7,
    ),
    "tuple": (
        lambda a: (D.Normal(a, 1.0), D.Poisson(3 * a), D.Bernoulli(a)),
        lambda t, x: (x[0] > t) * x[1] * x[2],
        lambda a, t: ndtr(a - t) * 3 * a * a,
    ),
    "even counts": (
        lambda a: D.Poisson(100 + a),
        lambda t, x: t * (x >= 101),
        lambda a, t: t * poisson_tail(100 + a, 101),
    ),
    "two counts": (
        lambda a: D.Poisson(vector(20 * a, 4)),
        lambda t, x: t * (x.sum() >= 15),
        lambda a, t: t * poisson_tail(20 * a + 4, 15),
    ),
    "long tail": (lambda a: D.Geometric(a / 30), lambda t, x: t * x, lambda a, t: t * (30 / a - 1)),
    "negative binomial": (
        lambda a: D.NegativeBinomial(a, torch.tensor(0.9)),
        lambda t, x: t * x,
        lambda a, t: 9 * a * t,
    ),
    "multinomial": (
        lambda a: D.Multinomial(30, vector(a / 2, a / 2, 1 - a)),
        lambda t, x: t * x[0] * x[2],
        lambda a, t: t * 435 * a * (1 - a),
    ),
    "ten coins": (lambda a: D.Bernoulli(a.expand(10)), lambda t, x: t ** x.sum(), lambda a, t: (1 - a + a * t) ** 10),
    "rare disaster": (
        lambda a: D.MixtureSameFamily(D.Categorical(vector(1 - a / 1e4, a / 1e4)), D.Normal(vector(0, -4e3), 1.0)),
        lambda t, x: torch.relu(t - x),
        lambda a, t: (1 - a / 1e4) * call(t, 1) + a / 1e4 * (t + 4e3),
    ),
    "atom": (
        lambda a: cl.WithAtom(D.LogNormal(0.0, 0.8), a),
        lambda t, x: torch.relu(x - t) + (x == 0),
        lambda a, t: (1 - a) * lognormal_call(0 * a, 0.8, t) + a,
    ),
    "two atoms": (
        lambda a: cl.WithAtom(D.Exponential(1.0), vector(a, 0.5)),
        lambda t, x: torch.exp(-t * x.sum()),
        lambda a, t: (a + (1 - a) / (1 + t)) * (0.5 + 0.5 / (1 + t)),
    ),
    "mixed families": (
        lambda a: cl.Mixture([a / 2, a / 2, 1 - a], [D.Gamma(a, 1.0), D.Poisson(500 * a), -1.0]),
        lambda t, x: t * x,
        lambda a, t: t * (250.5 * a * a + a - 1),
    ),
    "truncated": (
        lambda a: cl.Truncated(D.Normal(a, 1.0), 0.0),
        lambda t, x: torch.relu(x - t),
        lambda a, t: call(a - t, 1) / ndtr(a),
    ),
    "truncated far out": (
        lambda a: cl.Truncated(D.Exponential(a), lower=100.0, upper=100 + a),
        lambda t, x: x > 100 + t,
        lambda a, t: ((-a * t).exp() - (-a * a).exp()) / -torch.expm1(-a * a),
    ),
    "empirical": (
        lambda a: cl.Empirical(DATA, loc=a),
        lambda t, x: torch.log1p(t * x),
        lambda a, t: torch.log1p(t * (a + torch.from_numpy(DATA))).mean(),
    ),
    "empirical chances": (
        lambda a: cl.Empirical([1.0, 5.0], vector(a, 1)),
        lambda t, x: t * x,
        lambda a, t: t * (a + 5) / (a + 1),
    ),
    "infinite ends": (lambda a: D.Beta(a / 3, 0.1), lambda t, x: t * x, lambda a, t: t * a / (a + 0.3)),
    "dirichlet": (
        lambda a: D.Dirichlet(vector(1 + a, 2, 3)),
        lambda t, x: t * x[0] * x[2],
        lambda a, t: 3 * t * (1 + a) / ((6 + a) * (7 + a)),
    ),
    "falling transform": (
        lambda a: D.TransformedDistribution(D.Exponential(1.0), [D.AffineTransform(a, -2.0)]),
        lambda t, x: x < t,
        lambda a, t: torch.exp((t - a) / 2),
    ),
    "correlated lognormals": (
        lambda a: D.TransformedDistribution(correlated(a, 2), [D.ExpTransform()]),
        lambda t, x: (x[0] > t) & (x[1] > 2 * t),
        lambda a, t: orthant(a - t.log(), -(2 * t).log(), 0.5),
    ),
    "pareto": (lambda a: D.Pareto(a, 3.0), lambda t, x: torch.relu(x - 4 * t), lambda a, t: a**3 / (32 * t * t)),
    "own density": (Triangular, lambda t, x: t * x, lambda a, t: t * (1 + a) / 3),
    "own quantile": (OnlyQuantile, lambda t, x: x > t, lambda a, t: torch.exp(-t / a)),
}
SAMPLED = {
    "thirty gammas": (
        lambda a: D.Gamma(torch.full((30,), 2.0), 1 / a),
        lambda t, x: torch.exp(-t * x.mean()),
        lambda a, t: (1 + a * t / 30) ** -60,
    ),
    "six betas": (
        lambda a: D.Beta((1 + a).expand(6), 2.0),
        lambda t, x: t * x.mean(),
        lambda a, t: t * (1 + a) / (3 + a),
    ),
    "quota on six exponentials": (
        lambda a: D.Exponential((1 / a).expand(6)),
        lambda t, x: t * (x.sum() < 3),
        lambda a, t: t * poisson_tail(3 / a, 6),
    ),
    "option on six exponentials": (
        lambda a: D.Exponential((1 / a).expand(6)),
        lambda t, x: torch.relu(10 * t - x.sum()),
        lambda a, t: 10 * t * poisson_tail(10 * t / a, 6) - 6 * a * poisson_tail(10 * t / a, 7),
    ),
    "six moving supports": (
        lambda a: D.Uniform((a - 1).expand(6), a + 1),
        lambda t, x: (x > t).double().mean() + torch.relu(x - t).mean(),
        lambda a, t: (a + 1 - t) / 2 + (a + 1 - t) ** 2 / 4,
    ),
    "forty coins": (lambda a: D.Bernoulli(a.expand(40)), lambda t, x: t * x.mean(), lambda a, t: t * a),
    "eight policies": (
        lambda a: cl.WithAtom(D.Exponential(1.0), a.expand(8)),
        lambda t, x: t * x.mean(),
        lambda a, t: t * (1 - a),
    ),
}


def model_for(law, payoff, *_, quadrature=True, **crn):
    def utility(a, t, x):
        return payoff(t[0], x).double() + 0 * t[0]

    problem = cl.Problem(utility, utility, BOX, BOX, noise=lambda a, t: law(a[0]))
    return model_of(problem, quadrature=quadrature, **crn)


def misses(model, expectation):
    """In the value, the gradient and the Hessian, relative to the largest of them."""
    with model_context(POINT.device):
        right = [
            expectation(*POINT[0]),
            torch.autograd.functional.jacobian(lambda z: expectation(*z), POINT[0]),
            torch.autograd.functional.hessian(lambda z: expectation(*z), POINT[0]),
        ]
    found = Oracle(model).agent_full_jet(model.batch.lanes, POINT)
    size = max(x.abs().max() for x in right)
    return [float((x[0] - y).abs().max() / size) for x, y in zip(found, right, strict=True)]


@pytest.mark.parametrize("name", SUMMED)
def test_quadrature_has_the_right_value_and_derivatives(name):
    model = model_for(*SUMMED[name])
    judged = model.with_rule(model.rule.independent())
    assert model.rule.kind != "sampling"
    assert max(misses(model, SUMMED[name][2])) < 1e-4
    assert max(misses(judged, SUMMED[name][2])) < 1e-6
    found = check_noise(judged, model.batch.lanes, POINT[:, :1], POINT[:, 1:])
    assert (found.invalid, found.divergent.item()) == ([None], False)
    assert found.moment_error.item() < MOMENT_TOLERANCE


@pytest.mark.parametrize("name", SAMPLED)
def test_a_sample_has_the_right_value_and_derivatives(name, no_summaries):
    model = model_for(*SAMPLED[name], samples=16384)
    assert model.rule.kind == "sampling"
    value, gradient, hessian = misses(model, SAMPLED[name][2])
    assert max(value, gradient) < 5e-3
    assert hessian < 5e-2


@pytest.mark.parametrize("gradient", ["pathwise", "score"])
@pytest.mark.parametrize(
    "case",
    [
        (lambda a: D.Uniform(a - 1, a + 1), lambda t, x: t * torch.relu(x), lambda a, t: t * (a + 1) ** 2 / 4),
        (lambda a: D.Normal(a, 1.0), lambda t, x: x > t, lambda a, t: ndtr(a - t)),
        (
            lambda a: D.Exponential((1 / a).expand(2)),
            lambda t, x: x.sum() < 9 * t,
            lambda a, t: poisson_tail(9 * t / a, 2),
        ),
    ],
    ids=["moving support", "moving jump", "jump across an end"],
)
def test_a_chosen_sample_follows_what_the_score_form_would_miss(case, gradient):
    assert max(misses(model_for(*case, method="sobol", gradient=gradient, samples=8192), case[2])) < 1e-2


def test_a_jump_that_no_sample_can_follow_is_refused(no_summaries):
    with pytest.raises(cl.InputError, match="smooth it"):
        model_for(lambda a: D.Exponential((1 / a).expand(6)), lambda t, x: x.sum() < 10 * t)


def test_a_count_that_outgrows_its_table_is_noticed_and_then_summed_in_full():
    model = model_for(lambda a: D.Poisson(2e5 + a), lambda t, x: t * (x % 2))
    errors = []
    for rule in (model.rule, model.rule.refined()):
        judged = model.with_rule(rule.independent())
        errors.append(check_noise(judged, model.batch.lanes, POINT[:, :1], POINT[:, 1:]).moment_error.item())
    assert errors[0] > MOMENT_TOLERANCE > errors[1]
    assert misses(model.with_rule(model.rule.refined()), lambda a, t: t / 2 + 0 * a)[0] < 1e-9


@pytest.mark.parametrize("law", [D.Poisson, lambda a: D.Binomial(5, a / 5)], ids=["poisson", "binomial"])
def test_counts_keep_their_derivatives_where_the_rate_is_zero(law):
    model = model_for(law, lambda t, x: x * x)
    jet = Oracle(model).agent_jet(model.batch.lanes, 0 * POINT[:, :1], POINT[:, 1:])
    assert [x.item() for x in jet] == pytest.approx([0, 1, 2 if law is D.Poisson else 1.6])


@pytest.mark.parametrize("name", ["option on exp", "two correlated targets", "three gammas", "indexed bonus"])
def test_the_judges_outcomes_are_none_of_the_solvers(name, no_summaries):
    model = model_for(*SUMMED[name])

    def outcomes(rule):
        with model_context(POINT.device):
            a, t = POINT[0].split(1)
            law = SUMMED[name][0](a[0])
            place = rule.placer(law, model.payoffs(law, a, t, {}))
            x = torch.vmap(place)(rule.nodes())[0]
        return set(map(tuple, x.reshape(len(x), -1).round(decimals=12).tolist()))

    assert not outcomes(model.rule) & outcomes(model.rule.independent())
