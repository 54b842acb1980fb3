"""The peak scan and the climb, against closed forms and SciPy."""

from math import inf, pi

import pytest
import torch
from scipy import optimize

from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.climbing import Functions, climb, climb_past_corners
from contract_lab.numerics.jets import Jet
from contract_lab.numerics.peak_scan import cover, distinct_peaks, highest_maxima

STEPS = 60


def batch_of_one(function, lower, upper):
    lower, upper = (torch.tensor([corner], dtype=torch.float64) for corner in (lower, upper))
    slope = torch.func.grad(function)
    parts = function, slope, torch.func.jacrev(slope)
    return Functions(
        Bounds(lower, upper, torch.ones_like(lower), torch.zeros_like(lower)),
        jet=lambda which, x: Jet(*(torch.vmap(part)(x) for part in parts)),
        values=lambda which, x: torch.vmap(torch.vmap(function))(x),
    )


def peak_above(functions, *start, method=climb, steps=STEPS):
    return method(functions, torch.tensor([0]), torch.tensor([start], dtype=torch.float64), steps)[0][0].tolist()


def all_peaks(functions, count):
    points, neighbours = cover(functions.box, count, 1e6)
    index, present = highest_maxima(functions.values(torch.tensor([0]), points), neighbours, 16)
    starts = points[0, index[present]]
    x, height = climb(functions, torch.zeros(len(starts), dtype=torch.long), starts, STEPS)
    x, height = distinct_peaks(functions.box, x[None], height[None])
    return x[height > -inf]


def test_every_peak_on_a_line_is_found_once_and_best_first():
    found = all_peaks(batch_of_one(lambda x: x[0].sin() + x[0] / 2, [0.0], [13.0]), 64)
    assert found[:, 0].tolist() == pytest.approx([13.0, 8 * pi / 3, 2 * pi / 3], abs=1e-12)


def test_a_peak_far_along_an_open_side_is_found():
    functions = batch_of_one(lambda x: (-(x[0] ** 2)).exp() + 2 * (-((x[0] / 5e3 - 9) ** 2)).exp(), [-inf], [inf])
    assert all_peaks(functions, 512)[0].item() == pytest.approx(45e3)


def test_four_peaks_in_a_plane_are_found():
    found = all_peaks(batch_of_one(lambda x: -((x * x - 1) ** 2).sum(), [-2.0, -3.0], [3.0, 2.0]), 800)
    assert sorted(found.round(decimals=10).tolist()) == [[-1, -1], [-1, 1], [1, -1], [1, 1]]


def test_a_climb_in_a_box_ends_where_scipy_does():
    functions = batch_of_one(lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2, [-2.0, -2.0], [0.5, 2.0])
    best = optimize.minimize(optimize.rosen, [-1, 1], jac=optimize.rosen_der, bounds=[(-2, 0.5), (-2, 2)], tol=1e-14)
    assert peak_above(functions, -1.0, 1.0) == pytest.approx(best.x, abs=1e-7)


def test_a_peak_on_a_kink_takes_few_steps():
    functions = batch_of_one(lambda x: torch.minimum(x[0], 3 - 2 * x[0]), [0.0], [4.0])
    assert peak_above(functions, 0.13, steps=8) == pytest.approx([1.0], abs=1e-12)


def test_a_steep_exponential_takes_few_steps():
    functions = batch_of_one(lambda x: -((x[0] - 20) ** 2).exp(), [-inf], [inf])
    assert peak_above(functions, 0.0, steps=25) == pytest.approx([20.0])


def test_entries_that_gain_only_together_leave_their_corner():
    functions = batch_of_one(lambda x: 3 * x[0] * x[1] - x @ x - x.sum() / 1e4, [0.0, 0.0], [1.0, 1.0])
    assert peak_above(functions, 0.0, 0.0) == [0.0, 0.0]
    assert peak_above(functions, 0.0, 0.0, method=climb_past_corners) == [1.0, 1.0]
