import numpy as np
import pytest

from contract_lab.forms.separability import is_affine

CONSTANTS, WEIGHTS = np.array([1.0, -2.0]), np.array([[0.3, 0.7], [0.9, 0.1]])
Z = np.geomspace(1e-6, 1e6, 10).reshape(5, 2)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("factor", [1 + 1e-9, np.nan, np.inf])
def test_the_one_value_off_the_form_is_found_in_any_units(unit, factor):
    values = unit * (CONSTANTS + Z @ WEIGHTS.T)
    values[3, 1] *= factor
    fits = is_affine(values, unit * CONSTANTS, unit * WEIGHTS, Z[:, None])
    assert np.argwhere(~fits).tolist() == [[3, 1]]


def test_a_constant_carries_the_rounding_of_the_value_that_it_was_read_from():
    z, constant = np.array([[1e-3], [1.0]]), (0.1 + 1e9) - 1e9
    assert not is_affine(0.1 + z[:, 0], constant, 1.0, z).any()
    assert is_affine(0.1 + z[:, 0], constant, 1.0, z, read_from=1e9).all()
    assert not is_affine(0.1 + z[:, 0], constant, 1.0, z, read_from=np.inf).any()
