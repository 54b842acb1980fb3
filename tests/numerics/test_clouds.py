"""Points that cover a box, against closed forms and SciPy."""

from math import inf

import pytest
import torch
from scipy import spatial

from contract_lab.numerics import clouds
from contract_lab.numerics.boxes import Bounds

UNIT = torch.linspace(0, 1, 11, dtype=torch.float64)[:, None]


def line(lower, upper):
    return Bounds(*(torch.tensor([[x]], dtype=torch.float64) for x in (lower, upper, 1.0, 0.0)))


@pytest.mark.parametrize(("box", "ends"), [(line(-2, 3), (-2, 3)), (line(1, inf), (1, 1 + clouds.WINDOW))])
def test_an_even_cover_spans_the_box_or_a_window_of_it(box, ends):
    assert clouds.evenly(box, UNIT).flatten() == pytest.approx(torch.linspace(*ends, 11), abs=1e-6)


def test_a_cover_by_magnitude_grows_by_a_constant_factor_from_the_bound_to_its_reach():
    points = clouds.by_magnitude(line(0, inf), UNIT, 1e6).flatten()
    assert (points[0], points[-1]) == (0, pytest.approx(1e6))
    assert points[6:] / points[5:-1] == pytest.approx([16e6**0.1] * 5)


def test_the_faces_get_their_share():
    unit = clouds.with_faces((torch.arange(100) + 0.5) / 100, 0.2)
    assert ((unit == 0).sum(), (unit == 1).sum()) == (20, 20)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_neighbours_on_a_grid_are_the_adjacent_points(size):
    unit, neighbours = clouds.mesh(4**size, size)
    adjacent = spatial.KDTree(unit).query_ball_point(unit, 0.34, p=inf)
    assert [{point, *row} for point, row in enumerate(neighbours.tolist())] == [set(row) for row in adjacent]
