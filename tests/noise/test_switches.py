"""Kinks and jumps are found however they are spelled, and those that cannot be followed are named."""

import numpy as np
import pytest
import torch
from helpers import model_of
from scipy import stats
from torch import distributions as D
from torch.nn import functional as F

import contract_lab as cl
from contract_lab.kernels.oracle import CompiledOracle, Oracle

pytestmark = pytest.mark.filterwarnings("ignore:.*performance")  # torch's advice on its own speed
BOX = cl.Box([0.1], [0.9])
MEAN, SHIFT = 0.6, 0.3


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def in_place(y):
    return (y + 0).clamp_(min=0.2)


SPELLINGS = {
    "keywords": lambda y: torch.clamp(max=1.0, input=y) + torch.maximum(other=y, input=number(0.4)),
    "norm": lambda y: torch.linalg.norm(y) + torch.dist(y, number(1.0)) + (y[None] + 1).norm(1),
    "largest norm": lambda y: torch.stack([y, 1 - 2 * y]).norm(torch.inf),
    "root of a square": lambda y: (y**2).sqrt() + (2 * (y - 1).square()) ** 0.5,
    "copysign": lambda y: torch.copysign(y - 1, y) + y.signbit(),
    "cast": lambda y: y.long() + (y + 0.5).to(torch.int32) + (y / 2).round().long(),
    "quotient": lambda y: y // 2 + torch.div(y, 1.5, rounding_mode="trunc"),
    "remainder": lambda y: y % 2 + y.frac(),
    "far steps": lambda y: (y + 90).floor() - 90,
    "heaviside": lambda y: torch.heaviside(y, values=number(0.5)),
    "losses": lambda y: F.huber_loss(y, number(1.0), delta=0.5) + F.smooth_l1_loss(y, number(0.0)),
    "composite losses": lambda y: F.l1_loss(y, number(1.0)) + F.margin_ranking_loss(y, -y, number(1.0), margin=0.5),
    "shrinkage": lambda y: F.softshrink(y, 0.7) + F.hardshrink(y) + F.hardswish(2 * y) + F.relu6(4 * y),
    "sorting": lambda y: torch.stack([y, -y, number(0.5)]).sort(descending=True).values[1],
    "ranks": lambda y: torch.argsort(input=torch.stack([y, 1 - y, number(0.0)]))[0],
    "in place": in_place,
    "roots of losses": lambda y: F.mse_loss(y, number(1.0)).sqrt() + y * (y * y).rsqrt() + torch.logit(y, eps=0.1),
    "spread of two": lambda y: torch.stack([y, 1 - y]).std() + torch.stack([y, -y]).var().sqrt(),
    "distance": lambda y: F.pairwise_distance(y[None], number([1.0]), eps=0.0),
    "two roundings": lambda y: (y + number([0.0, 0.5])).floor().sum(),
    "parabola": lambda y: torch.relu(1 - y * y) + ((y - 1) * (y + 2) > 0) + (y * y + 1).abs(),
}


def model_for(payoff, law=lambda a: D.Normal(a, 1.0)):
    def utility(a, t, x):
        return payoff(x - t[0]).double() + 0 * t[0]

    return model_of(cl.Problem(utility, utility, BOX, BOX, noise=lambda a, t: law(a[0])))


def by_pieces(payoff):
    """The expectation and two derivatives in the mean. Every kink is a multiple of 1/60."""
    edges = np.arange(-480, 481) / 60
    points, weights = np.polynomial.legendre.leggauss(4)
    y = (edges[:-1, None] + (points + 1) / 120).ravel()
    z, heights = y - (MEAN - SHIFT), torch.vmap(payoff)(torch.from_numpy(y)).numpy()
    mass = np.tile(weights / 120, len(edges) - 1) * stats.norm.pdf(z) * heights
    return [mass.sum(), mass @ z, mass @ (z * z - 1)]


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_has_the_right_value_and_derivatives(name):
    model = model_for(SPELLINGS[name])
    jet = Oracle(model.with_rule(model.rule.independent())).agent_jet(
        model.batch.lanes, number([[MEAN]]), number([[SHIFT]])
    )
    assert [x.item() for x in jet] == pytest.approx(by_pieces(SPELLINGS[name]), abs=1e-6)
    assert not model.notes


def test_steps_that_torch_cannot_differentiate_compile():
    def payoff(y):
        return SPELLINGS["heaviside"](y) + SPELLINGS["copysign"](y) + SPELLINGS["shrinkage"](y)

    model = model_for(payoff)
    jet = CompiledOracle(model).agent_jet(model.batch.lanes, number([[MEAN]]), number([[SHIFT]]))
    assert [x.item() for x in jet] == pytest.approx(by_pieces(payoff), abs=1e-4)


@pytest.mark.parametrize(
    "payoff",
    [F.softplus, F.logsigmoid, lambda y: (y * y + 1).sqrt(), lambda y: torch.stack([y, 2 * y]).logsumexp(0)],
)
def test_a_smooth_operation_cuts_no_panels(payoff):
    assert not any(axis.breaks for _, axis in model_for(payoff).rule.products[0].axes)


@pytest.mark.parametrize(
    ("name", "payoff"),
    [
        ("floor", lambda y: (y * torch.arange(1, 4)).floor().sum()),
        ("median", lambda y: (y * torch.arange(9) - torch.arange(9) ** 2 / 9).median()),
        ("max_pool1d", lambda y: F.max_pool1d(torch.stack([y, -y])[None], 2).sum()),
    ],
)
def test_an_operation_that_cannot_be_followed_is_named(name, payoff):
    assert any(f"torch's {name}," in note for note in model_for(payoff).notes)


CENTRE, RADIUS = number([1.0, 0.4]), 1 + SHIFT


def in_a_round_disc(mean):
    return stats.ncx2(2, (mean - 1.0) ** 2 + (mean - 0.4) ** 2).cdf(RADIUS**2)


def area_left_of(mean):
    """Of the disc, over a square of side 8 whose right edge is at `mean`."""
    gap = mean - 1.0
    return (RADIUS**2 * np.arccos(-gap / RADIUS) + gap * np.sqrt(RADIUS**2 - gap**2)) / 64


@pytest.mark.parametrize(
    ("law", "inside", "chance"),
    [
        (lambda a: D.Normal(a.expand(2), 1.0), lambda x, r: (x - CENTRE).norm() < r, in_a_round_disc),
        (lambda a: D.Normal(a.expand(2), 1.0), lambda x, r: r * r >= (x - CENTRE).square().sum(), in_a_round_disc),
        (
            lambda a: D.Uniform(a + number([-8.0, -4.0]), a + number([0.0, 4.0])),
            lambda x, r: 2 * (r - torch.hypot(x[0] - 1.0, x[1] - 0.4)) > 0,
            area_left_of,
        ),
    ],
    ids=["by its length", "by its square", "across the edge of a support"],
)
def test_the_chance_of_landing_in_a_disc(law, inside, chance):
    def utility(a, t, x):
        return inside(x, 1 + t[0]).double() + 0 * t[0]

    model = model_of(cl.Problem(utility, utility, BOX, BOX, noise=lambda a, t: law(a[0])))
    point = model.batch.lanes, number([[MEAN]]), number([[SHIFT]])
    jet = Oracle(model.with_rule(model.rule.independent())).agent_jet(*point)
    below, here, above = (chance(MEAN + step) for step in (-1e-3, 0, 1e-3))
    right = [here, (above - below) / 2e-3, (above - 2 * here + below) / 1e-6]
    assert [x.item() for x in jet] == pytest.approx(right, abs=1e-5)
