"""Many shocks that are read through their sum or their order, against the laws of those statistics."""

import itertools

import numpy as np
import pytest
import torch
from helpers import model_of
from scipy import integrate, stats
from torch import distributions as D

import contract_lab as cl
from contract_lab.kernels.oracle import Oracle
from contract_lab.noise.convolution import Convolution
from contract_lab.noise.summaries import Summarised
from contract_lab.verify.noise_checks import check_noise

pytestmark = pytest.mark.filterwarnings("ignore:.*performance")  # torch's advice on its own speed
BOX = cl.Box([0.1], [0.9])
ACTION, QUOTA, STEP = 0.6, 0.45, 1e-3
SIZES = np.array([1.0, 1.5, 0.7])
WORTH = 1.0 + np.arange(12) % 3


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def model_for(law, payoff):
    def utility(a, t, x):
        return payoff(a[0], t[0], x).double() + 0 * t[0]

    return model_of(cl.Problem(utility, utility, BOX, BOX, noise=lambda a, t: law(a[0])))


def area(function, lower, upper, **options):
    return integrate.quad(function, lower, upper, epsabs=1e-13, epsrel=1e-13, **options)[0]


def by_enumeration(chances, payoff):
    outcomes = np.array(list(itertools.product([0.0, 1.0], repeat=len(chances))))
    return np.where(outcomes, chances, 1 - chances).prod(1) @ payoff(outcomes)


def call_value(mean, deviation):
    return mean * stats.norm.cdf(mean / deviation) + deviation * stats.norm.pdf(mean / deviation)


def first_leads(a):
    """The chance that a + x[0] is the largest of four scores, of which the others are x[i] alone: a logit."""
    return np.exp(a) / (np.exp(a) + 3)


# Each has a law, a payoff, and the payoff's expectation as a function of the action.
CASES = {
    "least lifetime": (
        lambda a: D.Exponential(1 / (a + tensor(SIZES))),
        lambda a, t, x: x.min().sqrt(),
        lambda a: np.sqrt(np.pi / (1 / (a + SIZES)).sum()) / 2,
    ),
    "bonus on the least, beside the sum": (
        lambda a: D.Gamma(2.0, 1 / (a * tensor(SIZES))),
        lambda a, t, x: (x.amin() > t) + x @ tensor(SIZES),
        lambda a: stats.gamma(2, scale=a * SIZES).sf(QUOTA).prod() + 2 * a * SIZES @ SIZES,
    ),
    "pairwise least of supports that end apart": (
        lambda a: D.Uniform(0.0, tensor([0.0, 1.0, 0.5]) + a * tensor([1.0, 0.0, 1.0])),
        lambda a, t, x: torch.minimum(torch.minimum(x[0], x[1]), x[2]),
        lambda a: area(lambda s: (1 - s / a) * (1 - s) * (1 - s / (a + 0.5)), 0, a),
    ),
    "least of shapes that vary": (
        lambda a: (D.Gamma(2 + a * tensor([1.0, 2.0]), 2.0), D.Beta(2 + a, tensor(2.0))),
        lambda a, t, x: x.min() > t,
        lambda a: stats.gamma([2 + a, 2 + 2 * a]).sf(2 * QUOTA).prod() * stats.beta(2 + a, 2).sf(QUOTA),
    ),
    "best of heavy tails": (
        lambda a: D.StudentT(4.0, a * tensor(SIZES)),
        lambda a, t, x: x.max() < t,
        lambda a: stats.t(4).cdf(QUOTA - a * SIZES).prod(),
    ),
    "least of scaled lifetimes": (
        lambda a: D.Exponential(torch.ones(3)),
        lambda a, t, x: (x * (a + tensor(SIZES))).min(),
        lambda a: 1 / (1 / (a + SIZES)).sum(),
    ),
    "median of five": (
        lambda a: D.LogNormal(a * torch.ones(5) - 1, 0.5),
        lambda a, t, x: x.median() < t,
        lambda a: stats.binom(5, stats.norm(a - 1, 0.5).cdf(np.log(QUOTA))).sf(2),
    ),
    "best of unlike laws": (
        lambda a: (D.Normal(a, 1.0), D.Exponential(tensor(2.0)), cl.Logistic(tensor(0.0), a)),
        lambda a, t, x: x.max() > t,
        lambda a: 1 - stats.norm.cdf(QUOTA - a) * stats.expon.cdf(2 * QUOTA) * stats.logistic.cdf(QUOTA / a),
    ),
    "prize on effort plus luck": (
        lambda a: D.Gumbel(torch.zeros(4), 1.0),
        lambda a, t, x: (x + a * torch.eye(4)[0]).argsort(descending=True).argsort()[0] == 0,
        first_leads,
    ),
    "range": (
        lambda a: D.Exponential(torch.ones(4) / a),
        lambda a, t, x: x.max() - x.min(),
        lambda a: a * (1 + 1 / 2 + 1 / 3),
    ),
    "mean of gammas, beside unequal values": (
        lambda a: D.Gamma(tensor(WORTH), 2 / a),
        lambda a, t, x: (x.mean() >= t) + tensor(WORTH) @ x,
        lambda a: stats.gamma(WORTH.sum(), scale=a / 24).sf(QUOTA) + WORTH @ WORTH * a / 2,
    ),
    "five thresholds": (
        lambda a: D.Normal(a * torch.ones(5), 1.0),
        lambda a, t, x: (x > t).sum() >= 2,
        lambda a: stats.binom(5, stats.norm.cdf(a - QUOTA)).sf(1),
    ),
    "mean of uniforms": (
        lambda a: D.Uniform(torch.zeros(6), 2 * a),
        lambda a, t, x: (x.mean() >= t) + x[0],
        lambda a: stats.irwinhall(6).sf(3 * QUOTA / a) + a,
    ),
    "option on a difference of unlike laws": (
        lambda a: (D.Gamma(2 * torch.ones(3), 4 / a), D.Normal(tensor(0.0), a)),
        lambda a, t, x: torch.relu(x[:3].sum() - x[3] / 2 - t),
        lambda a: area(lambda s: stats.gamma.pdf(s, 6, scale=a / 4) * call_value(s - QUOTA, a / 2), 0, 20),
    ),
    "quota on counts": (
        lambda a: D.Poisson(a * tensor(WORTH)),
        lambda a, t, x: (x.sum() >= 15) + x[0],
        lambda a: stats.poisson(a * WORTH.sum()).sf(14) + a,
    ),
    "weighted quota on unlike calls": (
        lambda a: D.Bernoulli(a * torch.linspace(0.5, 1, 12)),
        lambda a, t, x: (tensor(WORTH) @ x >= 11) + x[3],
        lambda a: by_enumeration(a * np.linspace(0.5, 1, 12), lambda x: (x @ WORTH >= 11) + x[:, 3]),
    ),
    "count of top grades": (
        lambda a: D.Categorical(torch.stack([0.5 * (1 - a), 0.5 * (1 - a), a]).expand(9, 3)),
        lambda a, t, x: (x == 2).double().sum() >= 6,
        lambda a: stats.binom(9, a).sf(5),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_summary_has_the_right_value_and_derivatives(name):
    law, payoff, exact = CASES[name]
    model = model_for(law, payoff)
    assert isinstance(model.rule, Summarised) and not model.notes
    below, here, above = (exact(ACTION + step) for step in (-STEP, 0, STEP))
    judged = model.with_rule(model.rule.independent())
    point = model.batch.lanes, tensor([[ACTION]]), tensor([[QUOTA]])
    value, *derivatives = (x.item() for x in Oracle(judged).agent_jet(*point))
    assert value == pytest.approx(here, abs=1e-6 if isinstance(model.rule, Convolution) else 1e-9)
    assert derivatives == pytest.approx([(above - below) / (2 * STEP), (above - 2 * here + below) / STEP**2], abs=2e-4)
    assert check_noise(judged, *point).moment_error.item() < 1e-6


@pytest.mark.parametrize(
    ("law", "payoff"),
    [
        (lambda a: D.Exponential(torch.ones(3) / a), lambda a, t, x: x.min() * x.max()),
        (lambda a: D.Exponential(torch.ones(3) / a), lambda a, t, x: x.min() + (x[1] > 8 * a)),
        (lambda a: D.Gamma(2 * torch.ones(6), 1 / a), lambda a, t, x: x.sum().sqrt() + 1e-4 * x[0] ** 2),
        (lambda a: D.Bernoulli(a * torch.ones(12)), lambda a, t, x: (x.sum() > 5) + x[:8].prod()),
    ],
)
def test_a_payoff_that_reads_more_is_not_summarised(law, payoff):
    assert not isinstance(model_for(law, payoff).rule, Summarised)


def test_the_judge_notices_a_term_that_no_probe_saw():
    def payoff(a, t, x):
        return x.min() + ((t - QUOTA).abs() < 1e-3) * x[0] ** 2

    model = model_for(lambda a: D.Exponential(torch.ones(3) / a), payoff)
    judged, lanes = model.with_rule(model.rule.independent()), model.batch.lanes.repeat(2)
    errors = check_noise(judged, lanes, tensor([[ACTION], [ACTION]]), tensor([[QUOTA], [0.7]])).moment_error
    assert errors[0] == torch.inf and errors[1] < 1e-6


def test_a_contest_whose_prizes_add_up_to_a_constant():
    """With Gumbel luck the chance of winning is a logit, so effort is t / 9, and u1 = 30 a - t^2."""
    game = cl.Game(
        principal=lambda a, t, x: 10 * a.sum() - t[0] ** 2,
        agents=lambda a, t, x: t[0] * (a + x == (a + x).max()) - a**2,
        noise=D.Gumbel(torch.zeros(3, dtype=torch.float64), 1.0),
        action=cl.Box(0.0, 1.0, shape=(3,)),
        contract=cl.Box([0.0], [3.0]),
    )
    solution = cl.solve(game)
    assert solution.t.item() == pytest.approx(5 / 3, rel=1e-6)
    assert solution.a.tolist() == pytest.approx([5 / 27] * 3, rel=1e-6)
