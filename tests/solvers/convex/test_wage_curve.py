"""The inverse of marginal utility, on a utility that needs each of its devices."""

from math import inf

import numpy as np
import pytest
import torch

from contract_lab.solvers.convex.wage_curve import NotConcaveError, WageCurve, by_autograd


def curve_of(utility, floor=0.0):
    return WageCurve(by_autograd(utility), floor, inf, 0.5, 1.0)


def inversion_error(utility, low=0.01, high=8.0, floor=0.0):
    wages = np.linspace(low, high, 400)
    values, marginal, _ = by_autograd(utility)(wages)
    curve = curve_of(utility, floor)
    found = curve((1 / marginal).clip(*curve.ends))
    return max(np.abs(found.wage - wages).max() / high, np.abs(found.utility - values).max() / np.abs(values).max())


UTILITIES = {
    "mild": lambda w: (w + 0.9765765525695452) ** 0.62 / 0.62,
    "nearly linear": lambda w: (w + 12.4) ** 0.97 - 850,
    "a tenth root": lambda w: w**0.1,
    "a bliss point just beyond": lambda w: w - w * w / 16.2,
    "linear far out": lambda w: w - torch.exp(-w),
    "bounded": lambda w: w / (1 + w),
    "a slope that ends in rounding": lambda w: torch.tanh(w / 3),
    "a slope that underflows": lambda w: -torch.exp(-w),
    "a root that is guarded at 0": lambda w: (w + 1e-150).sqrt(),
    "a root that is lost beside 1": lambda w: torch.log(1 + w.sqrt()),
}


@pytest.mark.parametrize("utility", UTILITIES.values(), ids=UTILITIES)
def test_marginal_utility_is_inverted(utility):
    assert inversion_error(utility) < 1e-8
    assert not len(curve_of(utility).kinks)


def test_a_wage_just_above_the_floor_keeps_its_digits():
    wages = np.geomspace(1e-3, 0.1, 200)
    assert curve_of(torch.log1p)(1 + wages).wage == pytest.approx(wages, rel=1e-8)


def test_a_wage_without_a_floor():
    assert inversion_error(lambda w: -torch.exp(-w), low=-8.0, floor=-inf) < 1e-8


def test_the_floor_is_reached_only_if_its_utility_is_finite():
    assert [curve_of(utility).reaches_floor for utility in (torch.log1p, torch.sqrt, torch.log)] == [True, True, False]


def test_a_root_takes_few_knots():
    assert len(curve_of(torch.sqrt).knots.wage) < 10_000


@pytest.mark.parametrize("kink", [0.5, 1.0, 2.3])
def test_the_wage_stays_on_a_kink_while_marginal_utility_jumps(kink):
    curve = curve_of(lambda w: w.log1p() + w.clamp_max(kink).log1p())
    assert curve(np.array([0.51, 0.75, 0.99]) * (1 + kink)).wage == pytest.approx(kink, rel=1e-12)


def test_a_kink_on_the_floor():
    assert inversion_error(lambda w: w.log1p() + w.clamp_max(0.25).log1p(), low=0.26, floor=0.25) < 1e-8


@pytest.mark.parametrize(
    "utility",
    [lambda w: w.sqrt() + w.clamp_max(2.0) + 1e-3 * (w > 2), lambda w: (w - 0.005).log()],
    ids=["a small jump on a kink", "a slope below 0 at low wages"],
)
def test_a_utility_that_is_not_concave_and_rising_is_refused(utility):
    with pytest.raises(NotConcaveError):
        curve_of(utility)
