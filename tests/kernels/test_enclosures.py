"""Enclosures against autograd at points inside each cell, and shapes against what is known of each function."""

from math import inf

import numpy as np
import pytest
import torch

from contract_lab.kernels.analysis.shapes import shape_of
from contract_lab.kernels.analysis.terms import read_terms
from contract_lab.numerics.intervals import Interval, subdivided

ONE = torch.ones(1, dtype=torch.float64)
SMOOTH = {
    "roots and powers": lambda w: w.sqrt() * (w + 1) ** -1.7 + (w - 2) ** 3 + 2**w,
    "logs": lambda w: torch.log1p(w) / (w + 3).log() + torch.lgamma(w),
    "sigmoids": lambda w: torch.tanh(w - 2) * torch.sigmoid(3 - w * w) + torch.atan(2 - w) + torch.asinh(w - 1),
    "bells": lambda w: torch.erf(w - 2) - torch.erfc(w * w - 3) * torch.expm1(-w) + torch.exp(-((w - 1) ** 2)),
    "switches": lambda w: torch.where(w < 2, w * w, (w - 3).abs()) + w.floor() * torch.relu(w - 1),
}


def curve_of(function):
    """The function's one curve, and the multiple of it that the function is."""
    reading = read_terms(function, ONE, ONE)
    ((curve, term),) = reading.terms.items()
    return lambda cells: reading.curves.enclosure(curve, cells), float(term.net)


@pytest.mark.parametrize("function", SMOOTH.values(), ids=SMOOTH)
def test_every_point_of_a_cell_lies_in_its_enclosure(function):
    rng = np.random.default_rng(0)
    low = rng.uniform(0.01, 5, 200)
    high = low + 10 ** rng.uniform(-6, 0.5, 200)
    enclosure, multiple = curve_of(function)
    found, w = enclosure(Interval(low, high)), torch.tensor(np.linspace(low, high, 9), requires_grad=True)
    value = (function(w) - function(ONE)) / multiple + float(enclosure(Interval(np.ones(1))).value.low[0])
    (slope,) = torch.autograd.grad(value.sum(), w, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), w)
    for exact, held, checked in zip((value, slope, curvature), found, (True, found.smooth, found.smooth), strict=False):
        exact = exact.detach().numpy()
        assert ((held.low - 1e-11 <= exact) & (exact <= held.high + 1e-11) | ~np.bool_(checked)).all()
    narrow = (high - low < 1e-4) & (low > 0.5) & found.smooth
    assert narrow.any() and (found.slope.high - found.slope.low)[narrow].max() < 0.05


@pytest.mark.parametrize(
    "utility",
    [
        torch.sqrt,
        torch.log,
        torch.tanh,
        lambda w: 1 - torch.exp(-w),
        lambda w: (w**0.3 - 1) / 0.3,
        lambda w: -1 / (1 + w) ** 2,
        lambda w: -(w**-4),
        lambda w: torch.minimum(1.001 * w, w + 3),
        lambda w: torch.exp(0.4 * torch.log(w + 1)),
        lambda w: -torch.exp(-(w**0.7)),
        lambda w: w.sqrt() + 0.1 * torch.log1p(w) + 0.01 * w,
        lambda w: w - 1.25 * torch.relu(4 - w),
        lambda w: torch.where(w < 100, w.sqrt(), 5 + w / 20),
        lambda w: w.clamp(min=0).sqrt(),
    ],
)
def test_a_utility_is_seen_to_rise_and_be_concave(utility):
    enclosure, multiple = curve_of(utility)
    shape = shape_of(enclosure, 0.0, inf, 0.5, 1.0).times(multiple)
    assert (shape.rising, shape.falling, shape.concave, shape.convex) == (True, False, True, False)


@pytest.mark.parametrize(
    ("utility", "place"),
    [
        (lambda w: w.sqrt() + 1e-6 * ((w >= 1e6) & (w <= 1e6 + 1e-3)), 1e6),
        (lambda w: w.sqrt() + 1.0 * (w == 7), 7),
        (lambda w: w.sqrt() + 1e-3 * torch.exp(-(((w - 10) / 1e-4) ** 2)), 10),
        (lambda w: w.sqrt() + 1e-4 * torch.relu(w - 50), 50),
        (lambda w: torch.where(w < 100, w.sqrt(), 5.001 + w / 20), 100),
        (lambda w: torch.sigmoid(w - 3), 3),
    ],
)
def test_a_jump_or_a_convex_stretch_is_found(utility, place):
    shape = shape_of(curve_of(utility)[0], 0.0, inf, 0.5, 1.0)
    assert not shape.concave
    assert shape.irregular_at == pytest.approx(place, rel=1e-3)
    assert np.abs(shape.landmarks / place - 1).min() < 1e-5


def test_subdivided_cells_tile_the_whole_line():
    cells = subdivided(subdivided(Interval(np.array([-inf]), np.array([inf])), 16), 16)
    assert (len(cells.low), cells.low[0], cells.high[-1]) == (256, -inf, inf)
    assert (cells.low[1:] == cells.high[:-1]).all() and (cells.low < cells.high).all()
