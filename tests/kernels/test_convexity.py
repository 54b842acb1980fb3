"""The rules of composition are held to the functions themselves: their values, and that no tangent cuts them."""

import numpy as np
import pytest
import torch
from helpers import model_of
from torch import distributions as D

import contract_lab as cl
from contract_lab.forms.piecewise.reading import read
from contract_lab.kernels.analysis.convexity import Algebra
from contract_lab.kernels.analysis.expectations import Expectations

LOWER, UPPER = np.array([0.0, -2.0]), np.array([3.0, 2.0])


def as_sum(function, noise=None):
    problem = cl.Problem(function, lambda a, t, *x: t[0], None, cl.Box(LOWER, UPPER), noise=noise, params={"k": 0.7})
    model, algebra = model_of(problem), Algebra(LOWER, UPPER, 1)
    return Expectations(model, read(model).trace).read(algebra, algebra.variables)[0]


CONCAVE = {
    "a root and a logarithm": lambda a, t, k: (k * t[0]).sqrt() + torch.log1p(t[0] + t[1] + 2),
    "a quadratic form": lambda a, t, k: k * t[0] * t[1] - t[0] ** 2 - (t[1] - k) ** 2,
    "powers": lambda a, t, k: t[0] ** k - (t[0] / k) ** 3 - t[0] ** 1.5 - 1 / (t[0] + 1),
    "exponentials": lambda a, t, k: -torch.exp(-k * (t[0].sqrt() + t[1])) - 2 ** t[1],
    "a squared hinge": lambda a, t, k: -(torch.relu(k - t[1]) ** 2) - (t[0] - 1).abs(),
    "a minimum": lambda a, t, k: torch.minimum(t[0].sqrt(), k - t[1] ** 2).clamp(max=0.5),
    "loss aversion": lambda a, t, k: torch.where(t[1] < k, 2 * (t[1] - k), t[1] - k),
    "a saturating curve": lambda a, t, k: torch.tanh(k * t[0]),
}
NOT_CONCAVE = {
    "a saddle": lambda a, t, k: 2.1 * t[0] * t[1] - t[0] ** 2 - t[1] ** 2,
    "a cube across zero": lambda a, t, k: -(t[1] ** 3),
    "a pole": lambda a, t, k: -((t[1] - k) ** -2.0),
    "the root of a square": lambda a, t, k: (t[1] ** 2).sqrt(),
    "a square of a concave function": lambda a, t, k: -((1 - t[1].abs()) ** 2),
    "a jump": lambda a, t, k: torch.where(t[1] < k, t[1], t[1] - 1),
    "a narrow bump": lambda a, t, k: torch.exp(-1e6 * (t[0] - k) ** 2) - t[0] ** 2,
    "a sigmoid": lambda a, t, k: torch.sigmoid(t[1]),
    "a product of curves": lambda a, t, k: t[0].sqrt() * t[1],
}


@pytest.mark.parametrize("function", CONCAVE.values(), ids=CONCAVE)
def test_a_concave_function_is_seen_to_be_and_lies_below_its_tangents(function):
    found, points = as_sum(function), np.random.default_rng(0).uniform(LOWER, UPPER, (40, 2))
    points[0] = 1.0, 0.7  # on the kinks
    values, slopes = found.at(np.zeros(len(points), int), points)
    k = torch.tensor(0.7, dtype=torch.float64)
    assert found.concave.all()
    assert values == pytest.approx([float(function(None, t, k)) for t in torch.from_numpy(points)], abs=1e-12)
    assert (values[:, None] + ((points - points[:, None]) * slopes[:, None]).sum(2) >= values - 1e-12).all()


@pytest.mark.parametrize("function", NOT_CONCAVE.values(), ids=NOT_CONCAVE)
def test_no_other_function_is_called_concave(function):
    assert not as_sum(function).concave.any()


def test_an_expectation_is_a_sum_over_the_noise():
    found = as_sum(lambda a, t, x, k: -torch.exp(-k * (t[0] + t[1] * x)), D.Normal(1.0, 0.5))
    assert found.concave.all()
    assert found.at(np.zeros(1, int), np.array([[1.0, 0.5]]))[0] == pytest.approx(-np.exp(-1.05 + 0.175**2 / 2))
