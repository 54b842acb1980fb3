"""The spline against the function that it is made from, and its line search against SciPy."""

import numpy as np
import pytest
from scipy import optimize

from contract_lab.numerics.convex_spline import ConvexSpline
from contract_lab.numerics.line_search import LEVEL_ENOUGH, SplineSums, minimise_along

GRID = np.linspace(-2, 2, 401)


def test_the_spline_follows_a_smooth_function_and_is_straight_beyond_the_grid():
    spline, points = ConvexSpline(GRID, np.exp(GRID), (0.1, 8.0)), np.linspace(-1.9, 1.9, 50)
    assert spline.slope(points, spline.piece(points)) == pytest.approx(np.exp(points), rel=1e-4)
    assert np.diff(spline.value(points, spline.piece(points))) == pytest.approx(np.diff(np.exp(points)), rel=1e-4)
    beyond = np.array([-5.0, 5.0])
    assert spline.slope(beyond, spline.piece(beyond)).tolist() == [0.1, 8.0]


def test_the_line_search_gains_and_ends_where_the_slope_is_nearly_level():
    spline = ConvexSpline(GRID, GRID**2 + 5 * np.abs(GRID), (-9.0, 9.0))
    start, rate = np.random.default_rng(0).normal(size=(2, 30, 4))
    piece, longest = spline.piece(start), np.full(30, 3.0)
    slopes = spline.slope(start, piece)
    rate *= -np.sign((rate * slopes).sum(1, keepdims=True))
    first = (rate * slopes).sum(1)
    lengths = minimise_along(spline, SplineSums(start, rate, rate, slopes, first, piece), longest)

    def total(length, row):
        at = start[row] + length * rate[row]
        return spline.value(at, spline.piece(at)).sum()

    for row, length in enumerate(lengths):
        least = optimize.minimize_scalar(total, bounds=(0, 3), args=(row,))
        assert total(length, row) < total(0, row)
        assert total(length, row) - least.fun <= -LEVEL_ENOUGH * first[row] * abs(length - least.x) + 1e-9
