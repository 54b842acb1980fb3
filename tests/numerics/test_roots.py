"""Roots inside a box, against closed forms."""

from math import inf

import pytest
import torch

from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.roots import fit_roots


def onto_circles(squared_radii, start, least=-inf):
    """Solve |x|^2 = each of these, with x[0] >= least."""
    targets = torch.tensor(squared_radii, dtype=torch.float64)
    x = targets.new_tensor([start] * len(targets))
    box = Bounds(x.new_tensor([least, -inf]).expand_as(x), x + inf, torch.ones_like(x), 0 * x)
    return fit_roots(lambda which, x: ((x.square().sum(1) - targets[which])[:, None], 2 * x[:, None]), x, box)


def test_the_nearest_root_is_found_and_a_system_with_none_says_so():
    x, fitted = onto_circles([1.0, -1.0, 0.04], [0.3, 0.4])
    assert fitted.tolist() == [True, False, True]
    assert x[fitted].flatten().tolist() == pytest.approx([0.6, 0.8, 0.12, 0.16], abs=1e-12)


def test_a_variable_on_its_bound_leaves_the_work_to_the_others():
    x, fitted = onto_circles([1.0], [0.28, 1.5], least=0.28)
    assert (x[0].tolist(), fitted.item()) == (pytest.approx([0.28, 0.96], abs=1e-12), True)
